"""Pulse trains in a recording: where the pulses lie, their shape, and their law."""
