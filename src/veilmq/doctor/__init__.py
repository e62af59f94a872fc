"""Finds out, by trying, what a remote broker does with the features that the gate relies on."""
