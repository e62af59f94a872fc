"""This package defines how purposes, commands and stamps are written in MQTT topics and properties."""
