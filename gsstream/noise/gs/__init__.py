"""The Gaussian-Student (GS) kind: its law, its reference recursion and its engine."""
