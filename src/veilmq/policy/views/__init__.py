"""This package applies views, which remove or round fields of a payload and limit the message rate."""
