"""This package holds the SQL that coordinates the gateways of a cluster through PostgreSQL."""
