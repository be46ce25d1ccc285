"""Ranking the kinds of model on a recording."""

from gsstream.studies.compare.ranking import ESTIMATE_NAME, VERSION, Comparison, Entry, compare

__all__ = ["ESTIMATE_NAME", "VERSION", "Comparison", "Entry", "compare"]
