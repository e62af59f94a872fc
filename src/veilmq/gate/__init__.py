"""One client's connection as a state machine: bytes and packets in, bytes and packets out, no I/O."""
