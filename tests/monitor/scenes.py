"""Noise whose level and bursts are known, and a monitor that stores its history."""

import numpy as np

from gsstream import run_block

START, START_TEXT = 1_772_375_400, "2026-03-01T14:30:00"
RATE = 2000
BURST_SAMPLES = 8


def minute(level_db, bursts, seed=0, rate=RATE, dtype=np.float32):
    """Evenly spaced bursts, 30 dB over a white background."""
    rng, is_complex = np.random.default_rng(seed), np.dtype(dtype).kind == "c"
    x = rng.normal(size=(60 * rate, 2)) @ ([0.5**0.5, 0.5**0.5 * 1j] if is_complex else [1, 0])
    for start in (np.arange(bursts) + 0.5) * len(x) // max(bursts, 1):
        x[int(start) :][:BURST_SAMPLES] += 31.6 * rng.choice([-1, 1], BURST_SAMPLES)
    return (x * 10 ** (level_db / 20)).astype(dtype)


def monitor(folder, samples=None, **keys):
    """Run the monitor on these samples, or on the last ones, and return its last report."""
    if samples is not None:
        np.save(folder / "x.npy", samples)
    usual = {"input": folder / "x.npy", "rate": RATE, "time": START_TEXT, "method": "none"}
    usual |= {"history": folder / "site.db", "twin": False}
    reports = []
    run_block("estimator", on_report=reports.append, **usual | keys)
    return reports[-1]
