"""Seeded, streaming noise and its injection into a signal."""
