"""The HTTP side: the admin API, the console and the Arrowhead routes."""
