"""Each module here reads and writes one group of tables, inside the caller's transaction."""
