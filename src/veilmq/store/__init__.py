"""This package is the SQL database. Its queries block, so the server runs them off its event loop."""
