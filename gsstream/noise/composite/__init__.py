"""The kinds of noise that are made of other models."""
