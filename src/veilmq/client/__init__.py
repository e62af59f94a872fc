"""The Python client, on paho."""
