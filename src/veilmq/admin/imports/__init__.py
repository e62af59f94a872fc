"""This package reads consents and purposes from CSV files."""
