"""The embedded broker: sessions, routing, retained messages and wills. It knows no policy."""
