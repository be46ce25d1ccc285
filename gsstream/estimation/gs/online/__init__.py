"""Estimation along a stream."""
