"""Taking bursts out of a stream. `engine.py` tells how the parts work together."""
