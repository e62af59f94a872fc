"""The server process, and the wiring that builds it from the other packages."""
