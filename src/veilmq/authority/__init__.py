"""A service registry, an authorization service and an orchestrator, as in Eclipse Arrowhead."""
