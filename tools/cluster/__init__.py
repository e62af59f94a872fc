"""Throwaway servers on loopback, for tests and for `python -m tools.cluster`. None of this is shipped."""
