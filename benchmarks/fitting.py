"""How long `fit` and `compare` keep a user waiting on real recordings, as a Markdown table.

GSSTREAM_RECORDINGS=FOLDER python -m benchmarks.fitting

Each is the whole command on one core, with a warm cache. `fit` takes the first channel of every WAV
and FLAC file in the folder, and `compare` the start of the first file that is long enough.
"""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from gsstream import NoiseGenerator, load_model
from gsstream.estimation.search.space import fittable_kinds
from tests.processes import GSSTREAM

COMPARED_SAMPLES = 200_000
TINY = 4096  # samples, whose fit is next to nothing but start-up


def timed(*arguments: object) -> tuple[float, int]:
    """The seconds that a command takes, and how many samples it used."""
    for _ in range(2):  # The first run may have to compile.
        began = time.perf_counter()
        done = subprocess.run([GSSTREAM, *map(str, arguments), "--json"], capture_output=True)
        if done.returncode:
            raise RuntimeError(done.stderr.decode(errors="replace"))
    return time.perf_counter() - began, json.loads(done.stdout)["samples"]


def start_up_seconds() -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.npy")
        np.save(path, NoiseGenerator(load_model("paper"), seed=1).generate(TINY))
        return timed("fit", path)[0]


def main() -> None:
    if not (folder := os.environ.get("GSSTREAM_RECORDINGS")):
        print("Skipped: set GSSTREAM_RECORDINGS to a folder of recordings.")
        return
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    paths = sorted(path for path in Path(folder).iterdir() if path.suffix in (".wav", ".flac"))
    start_up = start_up_seconds()
    seconds, lengths = np.array([timed("fit", path) for path in paths]).T
    pace = (seconds - start_up) / lengths * 1e6
    print("| Command | Seconds |\n|---|--:|")
    print(f"| `fit`: start-up | {start_up:.1f} |")
    name = f"`fit` of {len(paths)} recordings, {lengths.min():,.0f} to {lengths.max():,.0f} samples"
    print(f"| {name} | {seconds.min():.1f} to {seconds.max():.1f} |")
    print(f"| The same for a million, less start-up | {pace.min():.1f} to {pace.max():.1f} |")
    if long_enough := [p for p, n in zip(paths, lengths, strict=True) if n >= COMPARED_SAMPLES]:
        kinds = ",".join(fittable_kinds())
        taken, samples = timed("compare", long_enough[0], "-n", COMPARED_SAMPLES, "--kinds", kinds)
        name = f"`compare` of {samples:,} samples of `{long_enough[0].stem}`, without the twin"
        print(f"| {name} | {taken:.1f} |")


if __name__ == "__main__":
    main()
