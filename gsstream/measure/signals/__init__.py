"""Tells other people's signals from the noise. `split.py` is the way in."""
