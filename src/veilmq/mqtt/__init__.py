"""MQTT itself: packets, their codec, and topic filters. Nothing here does I/O."""
