"""The gate serves one client's connection as a state machine over bytes and packets. It does no I/O."""
