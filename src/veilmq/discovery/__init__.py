"""This package says what flows on a broker. Only `listening` has a socket, and no module keeps a value."""
