"""This package reads and writes the rules as one TOML file, and compares two sets of rules."""
