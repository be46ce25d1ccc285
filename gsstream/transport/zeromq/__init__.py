"""ZeroMQ sockets that carry samples."""
