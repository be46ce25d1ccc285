"""From samples to model parameters, in batch and online."""
