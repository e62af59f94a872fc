"""What is kept on disk. Calls here block, so the server makes them off its event loop."""
