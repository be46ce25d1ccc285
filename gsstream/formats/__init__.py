"""Recordings, model files and other stored data."""
