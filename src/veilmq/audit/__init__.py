"""The record of every change and of what was delivered: hash-chained, signed, and erasable by subject."""
