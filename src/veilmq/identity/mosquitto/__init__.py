"""Imports users from Mosquitto's password file, access list and dynamic security plugin."""
