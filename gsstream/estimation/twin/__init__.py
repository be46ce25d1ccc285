"""Fit a twin: noise that a receiver cannot tell from a recording."""
