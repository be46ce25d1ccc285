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

from benchmarks.targets import verdict
from gsstream import NoiseGenerator, load_model
from gsstream.estimation.search.space import fittable_kinds
from tests.processes import GSSTREAM

FIT_SECONDS_A_MILLION = 5
COMPARED_SAMPLES, COMPARE_SECONDS = 200_000, 20
TINY = 4096  # samples, whose fit is next to nothing but start-up


def timed(*arguments: object) -> tuple[float, int]:
    """The seconds that a command takes, and how many samples it used."""
    began = time.perf_counter()
    done = subprocess.run([GSSTREAM, *map(str, arguments), "--json"], capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.decode(errors="replace"))
    return time.perf_counter() - began, json.loads(done.stdout)["samples"]


def start_up_seconds() -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.npy")
        np.save(path, NoiseGenerator(load_model("paper"), seed=1).generate(TINY))
        return min(timed("fit", path)[0] for _ in range(2))


def main() -> None:
    if not (folder := os.environ.get("GSSTREAM_RECORDINGS")):
        print("Skipped: set GSSTREAM_RECORDINGS to a folder of recordings.")
        return
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    paths = sorted(path for path in Path(folder).iterdir() if path.suffix in (".wav", ".flac"))
    start_up, lengths = start_up_seconds(), {}
    print("| Command | Samples | Seconds | A million samples, less start-up | Target |")
    print("|---|--:|--:|--:|---|")
    print(f"| `fit`: start-up | {TINY:,} | {start_up:.1f} | | |")
    for path in paths:
        seconds, lengths[path] = timed("fit", path)
        if seconds > start_up + FIT_SECONDS_A_MILLION * lengths[path] / 1e6:
            seconds = min(seconds, timed("fit", path)[0])  # The first run may have had to compile.
        pace = (seconds - start_up) / lengths[path] * 1e6
        aim = verdict(f"≤ {FIT_SECONDS_A_MILLION} s a million", pace <= FIT_SECONDS_A_MILLION)
        print(f"| `fit` {path.name} | {lengths[path]:,} | {seconds:.1f} | {pace:.1f} s | {aim} |")
    if path := next((path for path in paths if lengths[path] >= COMPARED_SAMPLES), None):
        command = "compare", path, "-n", COMPARED_SAMPLES, "--kinds", ",".join(fittable_kinds())
        seconds, samples = timed(*command)
        if seconds > COMPARE_SECONDS:
            seconds = min(seconds, timed(*command)[0])
        aim = verdict(f"≤ {COMPARE_SECONDS} s", seconds <= COMPARE_SECONDS)
        name = f"`compare` {path.name}, without the twin"
        print(f"| {name} | {samples:,} | {seconds:.1f} | | {aim} |")


if __name__ == "__main__":
    main()
