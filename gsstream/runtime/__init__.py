"""Runs blocks: input and output, control, pacing, checkpoints and shutdown."""
