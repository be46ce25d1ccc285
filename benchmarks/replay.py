"""How like each recording the noise is that `fit` and `generate` make from it.

python -m benchmarks.replay RECORDING...

Prints Markdown. The figures are counted from the samples, by none of the estimator's code.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from gsstream import NoiseGenerator, fit
from gsstream.runtime.replay import Replay
from gsstream.streams import ReadOptions
from tests.estimation.likeness import likeness

REPLAY_SAMPLES = 10_000_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path)
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    print("| Recording | Method | Order | Worst quantile | Burst rate | Mean ICL | Time to fit |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for path in options.recordings:
        with Replay(str(path), ReadOptions(), None) as recording:
            x = np.concatenate([piece for piece in recording() if piece is not None])
        start = time.perf_counter()
        estimate = fit(x, method=options.method)
        seconds = time.perf_counter() - start
        dtype = "complex64" if np.iscomplexobj(x) else "float32"
        replay = NoiseGenerator(estimate.model, seed=1, dtype=dtype).generate(REPLAY_SAMPLES)
        found = likeness(x, replay)
        print(
            f"| `{path.name}` | `{estimate.method}` | {estimate.model.order} "
            f"| {found.worst_db:+.1f} dB | × {found.burst_rate:.2f} | × {found.length:.2f} "
            f"| {seconds:.1f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
