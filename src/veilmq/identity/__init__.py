"""Authentication: users, passwords, tokens, and the keys that tokens are verified with."""
