"""Noise laws: parameters, densities and moments."""
