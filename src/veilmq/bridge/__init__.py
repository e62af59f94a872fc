"""Bridges to other brokers. Each is an ordinary client of its own gateway, and of the other broker."""
