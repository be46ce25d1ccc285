"""How like each recording the noise is that `fit` and `generate` make from it.

python -m benchmarks.replay RECORDING...

Prints Markdown. The figures are counted from the samples, by none of the estimator's code. The
recordings are preprocessed first, as `fit` does it, so that a fade does not count as a burst.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from gsstream import NoiseGenerator, fit
from gsstream.measure.preprocess.recording import PreprocessedRecording
from gsstream.runtime.replay import Replay
from gsstream.streams import ReadOptions
from tests.estimation.likeness import LEVELS, likeness

REPLAY_SAMPLES = 3_000_000
SEEDS = range(1, 6)
HELD_OUT_LEVELS = [level for level in LEVELS if level <= 0.999]  # Half a clip shows no more.


def read(path):
    with Replay(str(path), ReadOptions()) as recording:
        return np.concatenate([piece for piece in recording() if piece is not None])


def preprocessed(x):
    return np.concatenate(
        [piece for piece in PreprocessedRecording(lambda: [x])() if piece is not None]
    )


def replays(model, x, levels):
    """For each seed, the size of the worst quantile's error in dB, and the ratio of burst rates."""
    dtype = "complex64" if np.iscomplexobj(x) else "float32"
    noises = (NoiseGenerator(model, seed=seed, dtype=dtype) for seed in SEEDS)
    found = np.array([likeness(x, noise.generate(REPLAY_SAMPLES), levels) for noise in noises])
    return np.abs(found[:, 0]), found[:, 1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path)
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    print(
        "| Recording | Amplitudes, fitted | Runs, fitted | Amplitudes, held out "
        "| Half against half | Seconds a million |\n|---|--:|--:|--:|--:|--:|"
    )
    fit(read(options.recordings[0])[:70_000])  # Loading libraries is not part of a fit's time.
    for path in options.recordings:
        x = read(path)
        start = time.process_time()
        estimate = fit(x, method=options.method)
        seconds = time.process_time() - start
        first, second = np.array_split(clean := preprocessed(x), 2)
        errors, rates = replays(estimate.model, clean, LEVELS)
        held_out, _ = replays(fit(first, method=options.method).model, second, HELD_OUT_LEVELS)
        print(
            f"| `{path.stem}` | {errors.mean():.1f} / {errors.max():.1f} "
            f"| × {rates.min():.2f} to {rates.max():.2f} "
            f"| {held_out.mean():.1f} / {held_out.max():.1f} "
            f"| {abs(likeness(second, first, HELD_OUT_LEVELS).worst_db):.1f} "
            f"| {seconds / len(x) * 1e6:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
