"""The cryptography that sealed topics, blinded policies and location privacy share."""
