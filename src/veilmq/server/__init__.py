"""Sockets, configuration and wiring: everything that the core is kept free of."""
