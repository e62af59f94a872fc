"""The authority on the routes of Eclipse Arrowhead 4.6."""
