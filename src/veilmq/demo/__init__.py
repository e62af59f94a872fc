"""Each paper's own example, run with real clients and checked."""
