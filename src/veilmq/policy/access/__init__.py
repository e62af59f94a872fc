"""This package decides who may connect, and which topics they may publish to and subscribe to."""
