"""The live dashboard and metrics."""
