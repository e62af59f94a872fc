"""This package matches readers' credentials with blinded policies, without knowing their attributes."""
