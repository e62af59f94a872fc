"""This package erases a subject from the rules, the broker, the sessions and the store."""
