"""The monitor's speed on real and GS noise, and how long it holds up a live input.

python -m benchmarks.monitoring [--quick] [RECORDING ...]

Without recordings it takes those in the folder that GSSTREAM_RECORDINGS names.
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
from gsstream.background import allow_process_tuning
from gsstream.formats.files import open_file_reader
from gsstream.runtime.spec import build_spec
from gsstream.streams import Buffer, ReadOptions

TARGET = 0.25  # of noise_source_f for real noise, and half that for complex
HOLD_UP_TARGET_MS = 100
HALF_LIVES = (400_000, 4_000_000)
LIVE_RATE = 2.4e6  # an RTL-SDR's
GS_SAMPLES, GS_RATE = 2**24, 48_000


def monitor_rate(path: Path, samples: int, half_life: int, twin: Path | None) -> float:
    """Samples a second of the whole command, from its start to its exit."""
    options = ["--loop", "-n", str(samples), "--half-life", str(half_life), "--json"]
    options += ["--save", str(twin), "--force"] if twin else []
    command = [sys.executable, "-m", "gsstream", "monitor", str(path), "--channel", "0", *options]
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return samples / (time.perf_counter() - start)


def longest_hold_up(noise: np.ndarray, rate: float, samples: int) -> float:
    """The most seconds that a monitor with a twin spends on one buffer of a paced stream."""
    allow_process_tuning()
    keys = {"input": "-", "method": "auto", "half_life": HALF_LIVES[0]}  # as the command has them
    block = build_spec("estimator", keys).make_block()
    block.input_is_live = block.twins_wanted = True
    block.warm_up(noise.dtype)
    looped = np.resize(noise, len(noise) + peers.BUFFER)
    longest, start = 0.0, time.perf_counter()
    for index in range(0, samples, peers.BUFFER):
        time.sleep(max(start + index / LIVE_RATE - time.perf_counter(), 0))
        buffer = Buffer(looped[index % len(noise) :][: peers.BUFFER], index, rate)
        began = time.perf_counter()
        block.observe(buffer)
        block.process(buffer.samples)
        block.reports()
        longest = max(longest, time.perf_counter() - began)
    block.reports(final=True)
    return longest


def inputs(recordings: list[Path], folder: Path) -> Iterator[tuple[str, Path]]:
    for dtype in ("float32", "complex64"):
        path = folder / f"{dtype}.sigmf-meta"
        options = ["-n", str(GS_SAMPLES), "--rate", str(GS_RATE), "--dtype", dtype, "--seed", "1"]
        command = [sys.executable, "-m", "gsstream", "generate", str(path), *options]
        subprocess.run(command, check=True, capture_output=True)
        yield f"GS noise, {dtype}", path
    yield from ((f"`{path.stem}`", path) for path in recordings)


def first_channel(path: Path) -> tuple[np.ndarray, float]:
    with open_file_reader(path, ReadOptions(channel="0")) as reader:
        return np.concatenate([buffer.samples for buffer in reader]), reader.rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="*", type=Path, help="files that state their rate")
    parser.add_argument("--quick", action="store_true", help="fewer samples and one recording")
    options = parser.parse_args()
    recordings = options.recordings
    if not recordings and (shared := os.environ.get("GSSTREAM_RECORDINGS")):
        found = sorted(path for path in Path(shared).iterdir() if path.suffix in (".wav", ".flac"))
        recordings = found[:1] if options.quick else found
    samples = 8_000_000 if options.quick else 64_000_000
    half_lives = HALF_LIVES[:1] if options.quick else HALF_LIVES
    cases = [(half_life, saves) for saves in (False, True) for half_life in half_lives]

    print(f"Million samples a second over {samples:,}, and the ratio to noise_source_f.\n")
    headings = [f"Half-life {half_life:,}{', `--save`' * saves}" for half_life, saves in cases]
    print("| Noise |", " | ".join(headings), "| Target | Longest hold-up |")
    print("|---|" + "--:|" * (len(cases) + 2))
    with tempfile.TemporaryDirectory() as folder:
        twin = Path(folder) / "twin.toml"
        for name, path in inputs(recordings, Path(folder)):
            noise, rate = first_channel(path)
            monitor_rate(path, 200_000, HALF_LIVES[0], twin)  # so that no timed run compiles
            target, cells = TARGET / (1 + np.iscomplexobj(noise)), []
            for half_life, saves in cases:
                theirs = peers.gnuradio_rate("float32")
                ours = monitor_rate(path, samples, half_life, twin if saves else None)
                ratio = (
                    f" ({ours / theirs:.2f}{', MISSED' * (ours < target * theirs)})"
                    if theirs
                    else ""
                )
                cells.append(f"{ours / 1e6:.1f}{ratio}")
            held = 1000 * longest_hold_up(noise, rate, samples // 2)
            cells += [f"{target:g}", f"{held:.0f} ms{', MISSED' * (held > HOLD_UP_TARGET_MS)}"]
            print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
