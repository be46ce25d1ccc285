"""The GS estimate of a stream."""
