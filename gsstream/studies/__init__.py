"""Monte Carlo sweeps and model comparison."""
