"""Makes a real recording fit to be fitted: finds its gaps, fades, drift, clipping and changes."""
