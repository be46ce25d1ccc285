"""The online estimator on recordings, looped, beside GS noise: its cost, its tail, its stalls.

python -m benchmarks.tracking RECORDING... [--samples N] [--half-lives N ...] [--method NAME]

Prints Markdown. The cost is processor time, with the first fit, all refits and one estimate. The
stall is the longest that a live stream of 2.4 million samples a second waited for the estimator,
while an estimate was being made beside it.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.replay import read
from gsstream import NoiseGenerator, OnlineEstimator, load_model
from gsstream.background import BackgroundJob
from gsstream.streams import DEFAULT_BUFFER
from tests.estimation.likeness import magnitudes

SHARES = np.array([0.5, 0.25, 0.1, 0.05, 0.01, 0.005, 0.001])
LIVE_RATE, LIVE_SECONDS = 2.4e6, 2  # an RTL-SDR, for long enough to hold the first fits


def looped(x, count):
    ring = np.resize(x, len(x) + DEFAULT_BUFFER)
    for start in range(0, count, DEFAULT_BUFFER):
        yield ring[start % len(x) :][:DEFAULT_BUFFER]


def cost_and_estimate(x, count, **settings):
    estimator, start = OnlineEstimator(**settings), time.process_time()
    for buffer in looped(x, count):
        estimator.update(buffer)
    estimate = estimator.estimate()
    return (time.process_time() - start) / count, estimate


def longest_stall(x, **settings):
    estimator = OnlineEstimator(**settings, live=True)
    report = BackgroundJob(OnlineEstimator.estimate, live=True)
    longest, start = 0.0, time.perf_counter()
    for number, buffer in enumerate(looped(x, int(LIVE_RATE * LIVE_SECONDS))):
        time.sleep(max(start + number * DEFAULT_BUFFER / LIVE_RATE - time.perf_counter(), 0))
        before = time.perf_counter()
        estimator.update(buffer)
        report.take()
        if report.can_start:
            report.start(estimator.snapshot())
        longest = max(longest, time.perf_counter() - before)
    report.finish()
    return longest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="*", type=Path)
    parser.add_argument("--samples", type=float, default=64e6)
    parser.add_argument("--half-lives", type=float, nargs="+", default=[4e5, 4e6])
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    print("| Noise | Method | Order | ρ | Amplitudes, dB | ns a sample | Stall, ms |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for path in None, *options.recordings:
        x = read(path) if path else NoiseGenerator(load_model("paper"), seed=1).generate(2**23)
        OnlineEstimator().warm_up(x.dtype)
        wanted, rows = np.quantile(magnitudes(x), 1 - SHARES), []
        for half_life in options.half_lives:
            settings = {"method": options.method, "half_life": half_life}
            cost, estimate = cost_and_estimate(x, int(options.samples), **settings)
            model = estimate.model
            found = model.marginal.amplitude_exceeded(SHARES, is_complex=np.iscomplexobj(x))
            error = np.abs(20 * np.log10(found / wanted)).max()
            figures = f"{model.rho:.2f}", f"{error:.1f}", f"{cost * 1e9:.0f}"
            rows.append((f"`{estimate.method}`", str(model.order), *figures))
        cells = [" / ".join(dict.fromkeys(column)) for column in zip(*rows, strict=True)]
        name, stall = f"`{path.stem}`" if path else "GS, `paper`", longest_stall(x, **settings)
        print(f"| {name} | {' | '.join(cells)} | {stall * 1e3:.0f} |", flush=True)


if __name__ == "__main__":
    main()
