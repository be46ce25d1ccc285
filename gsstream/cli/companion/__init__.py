"""Blocks for GNU Radio Companion: their installer, and both ends of their link to gsstream."""
