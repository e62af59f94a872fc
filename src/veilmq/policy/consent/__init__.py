"""This package works out which subjects a message is about, and what they have consented to."""
