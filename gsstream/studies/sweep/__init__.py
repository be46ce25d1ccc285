"""Resumable Monte Carlo sweeps, on local processes or on Dask."""

from gsstream.studies.sweep.run import MAX_WORKERS, SweepOutput, run_sweep

__all__ = ["MAX_WORKERS", "SweepOutput", "run_sweep"]
