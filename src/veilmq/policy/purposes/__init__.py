"""This package holds purposes, their legal bases, and the reservations that allow or prohibit them."""
