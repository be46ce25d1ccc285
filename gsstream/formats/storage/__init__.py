"""Files that survive a crash: atomic writes, logs and checkpoints."""
