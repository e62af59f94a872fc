"""The few constructions that the papers' parts share, on standard primitives."""
