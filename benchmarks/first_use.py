"""How long a command keeps a user waiting when nothing is compiled yet, as a Markdown table.

python -m benchmarks.first_use
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.targets import verdict
from gsstream import NoiseGenerator, load_model
from tests.processes import GSSTREAM

SAMPLE_SECONDS, ESTIMATE_SECONDS, MEGABYTES = 5, 10, 300
FILE = "noise.npy"
# Each command's first output is the sample or the estimate that is waited for.
COMMANDS = {
    "first sample: `generate`": (("generate", "-", "-n", "1"), SAMPLE_SECONDS),
    "first sample: `inject`": (("inject", FILE, "-", "--snr-db", "10"), SAMPLE_SECONDS),
    "first sample: `suppress`": (("suppress", FILE, "-"), SAMPLE_SECONDS),
    "first sample: `generate`, a twin": (
        ("generate", "-", "-n", "1", "--model", "shrimp-twin"),
        SAMPLE_SECONDS,
    ),
    "first estimate: `fit`": (("fit", FILE, "--json"), ESTIMATE_SECONDS),
    "first estimate: `monitor`": (("monitor", FILE), ESTIMATE_SECONDS),
}


def run(arguments: tuple[str, ...], folder: str, cache: str) -> tuple[float, float, int]:
    """The seconds to its first output, its peak megabytes, and its lines about compiling."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    pipes, start = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}, time.perf_counter()
    with subprocess.Popen([GSSTREAM, *arguments], cwd=folder, env=environment, **pipes) as process:
        first = process.stdout.read(1)
        seconds = time.perf_counter() - start
        process.stdout.read()
        said = process.stderr.read().decode(errors="replace")
        _, status, usage = os.wait4(process.pid, 0)
    if status or not first:
        raise RuntimeError(said)
    return seconds, usage.ru_maxrss * 1024 / 1e6, said.count("compiling")


def main() -> None:
    print("| Wait | Warm cache | Empty cache | Target | Peak memory | Says it compiles |")
    print("|---|--:|--:|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, FILE), NoiseGenerator(load_model("paper"), seed=1).generate(200_000))
        for name, (arguments, limit) in COMMANDS.items():
            cache = tempfile.mkdtemp(dir=folder)
            (cold, peak, lines), (warm, *_) = (run(arguments, folder, cache) for _ in range(2))
            cells = (
                *(name, f"{warm:.1f} s", f"{cold:.1f} s", verdict(f"≤ {limit} s", cold <= limit)),
                f"{peak:.0f} MB: " + verdict(f"under {MEGABYTES}", peak < MEGABYTES),
                verdict("once", lines == 1),
            )
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
