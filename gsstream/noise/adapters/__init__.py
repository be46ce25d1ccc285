"""Engines that fit the engine of any kind to a stream of more channels, or of another rate."""
