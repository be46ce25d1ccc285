"""Many files as one recording: a folder, a pattern, or the parts of a rotated output."""
