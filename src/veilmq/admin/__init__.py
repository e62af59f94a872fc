"""This package carries out an operator's or a subject's actions: it locks, previews and commits."""
