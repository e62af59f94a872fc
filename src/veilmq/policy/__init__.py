"""This package decides which reader may get which message, for which purpose. It does no I/O."""
