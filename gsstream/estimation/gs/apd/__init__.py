"""The fit to the amplitude probability distribution (APD)."""
