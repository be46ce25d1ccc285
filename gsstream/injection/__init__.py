"""Adding noise to a signal at a chosen level."""
