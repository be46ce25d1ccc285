"""Resumable Monte Carlo sweeps, on local processes or on Dask."""

from gsstream.studies.sweep.run import SweepOutput, run_sweep
from gsstream.studies.sweep.session import MAX_WORKERS

__all__ = ["MAX_WORKERS", "SweepOutput", "run_sweep"]
