"""This package reads payloads, finds the records in them, and rewrites them for a reader."""
