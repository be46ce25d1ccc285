"""Noise models of every kind, and the generator that turns one into a stream."""
