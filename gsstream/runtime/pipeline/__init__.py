"""Several blocks, each in a process of its own."""
