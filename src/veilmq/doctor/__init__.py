"""Finds out what a remote broker does with the features that the gate relies on, and who can go around it."""
