"""Fitting any kind of model by simulating it."""
