"""The monitor's speed on real noise, and how long it holds up a live input.

python -m benchmarks.monitoring [--quick]

It takes two recordings from the folder that GSSTREAM_RECORDINGS names, or else a twin.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before NumPy loads

import numpy as np

from benchmarks import peers
from gsstream import NoiseGenerator, load_model, read_recording
from gsstream.background import allow_process_tuning
from gsstream.runtime.spec import build_spec
from gsstream.streams import Buffer

RADIO_RATE, HALF_LIFE = 2e7, 4_000_000
LIVE_RATE = 2.4e6  # an RTL-SDR's
RECORDINGS = ("shrimp_hawaii_pm05.wav", "vlf_sferics_2ch.flac")
FADE = 300  # samples at each end of a recording
CASES = {
    "`--keep-signals --method none`": "--method none --keep-signals",
    "`--method none --history --no-twin`": "--method none --history site.db --no-twin",
    "GS estimate": "",
    "GS estimate and `--save`": "--save twin.toml",
}


def monitor_rate(path: Path, samples: int, options: str) -> float:
    """Samples a second of the whole command, from its start to its exit."""
    line = f"--loop -n {samples} --rate {RADIO_RATE} --time 2026-01-01T00:00:00 --json {options}"
    command = [sys.executable, "-m", "gsstream", "monitor", str(path), *line.split()]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command += ["--half-life", str(HALF_LIFE)]
        subprocess.run(command, check=True, capture_output=True, cwd=folder)
        return samples / (time.perf_counter() - start)


def longest_hold_up(noise: np.ndarray, samples: int) -> float:
    """The most seconds that a monitor with a twin spends on one buffer of a paced stream."""
    allow_process_tuning()
    keys = {"input": "-", "method": "auto", "half_life": HALF_LIFE}  # as the command has them
    block = build_spec("estimator", keys).make_block()
    block.input_is_live = block.twins_wanted = True
    block.warm_up(noise.dtype)
    looped = np.resize(noise, len(noise) + peers.BUFFER)
    longest, start = 0.0, time.perf_counter()
    for index in range(0, samples, peers.BUFFER):
        time.sleep(max(start + index / LIVE_RATE - time.perf_counter(), 0))
        buffer = Buffer(looped[index % len(noise) :][: peers.BUFFER], index, LIVE_RATE)
        began = time.perf_counter()
        block.observe(buffer)
        block.process(buffer.samples)
        block.reports()
        longest = max(longest, time.perf_counter() - began)
    block.reports(final=True)
    return longest


def inputs() -> Iterator[tuple[str, np.ndarray]]:
    """A recording is made complex with a later stretch of itself as Q."""
    folder = os.environ.get("GSSTREAM_RECORDINGS")
    if not folder:
        for dtype in ("float32", "complex64"):
            noise = NoiseGenerator(load_model("shrimp-twin"), seed=1, dtype=dtype)
            yield f"`shrimp-twin`, {dtype}", noise.generate(2**22)
        return
    for path in (Path(folder, name) for name in RECORDINGS):
        x = read_recording(path, channel=0)[0][FADE:-FADE]
        yield f"`{path.stem}`, real", x
        yield f"`{path.stem}`, complex", (x + 1j * np.roll(x, len(x) // 2)).astype(np.complex64)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer samples")
    samples = 16_000_000 if parser.parse_args().quick else 64_000_000
    print(
        f"Million samples a second over {samples:,}, and the ratio to GNU Radio's noise source.\n"
    )
    print("| Noise |", " | ".join(CASES), "| Longest hold-up |")
    print("|---|" + "--:|" * (len(CASES) + 1))
    with tempfile.TemporaryDirectory() as folder:
        for name, noise in inputs():
            np.save(path := Path(folder, "noise.npy"), noise)
            monitor_rate(path, 500_000, "--save twin.toml")  # so that no timed run compiles
            theirs, cells = peers.gnuradio_rate(noise.dtype.name), []
            for options in CASES.values():
                ours = monitor_rate(path, samples, options)
                cells.append(f"{ours / 1e6:.1f}" + (f" ({ours / theirs:.2f})" if theirs else ""))
            held = 1000 * longest_hold_up(noise, samples // 4)
            print(f"| {name} |", " | ".join(cells), f"| {held:.0f} ms |", flush=True)


if __name__ == "__main__":
    main()
