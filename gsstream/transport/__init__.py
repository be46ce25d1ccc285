"""Samples over ZeroMQ sockets and pipes."""
