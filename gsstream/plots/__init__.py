"""Figures on matplotlib axes, and the fit report."""
