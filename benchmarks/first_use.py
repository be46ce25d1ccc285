"""How long a command keeps a user waiting when nothing is compiled yet, as a Markdown table.

python -m benchmarks.first_use
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from gsstream import NoiseGenerator, load_model
from tests.processes import GSSTREAM

FILE = "noise.npy"
# Each command's first output is the sample or the estimate that is waited for.
COMMANDS = {
    "`generate`": ("generate", "-", "-n", "1"),
    "`generate`, a twin": ("generate", "-", "-n", "1", "--model", "shrimp-twin"),
    "`inject`": ("inject", FILE, "-", "--snr-db", "10"),
    "`suppress`": ("suppress", FILE, "-"),
    "`fit`": ("fit", FILE, "--json"),
    "`monitor`": ("monitor", FILE),
}


def run(arguments: tuple[str, ...], folder: str, cache: str) -> tuple[float, float]:
    """The seconds to its first output, and its peak megabytes."""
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
    return seconds, usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    print("| Command | Warm cache, s | Empty cache, s | Peak memory, MB |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, FILE), NoiseGenerator(load_model("paper"), seed=1).generate(200_000))
        for name, arguments in COMMANDS.items():
            cache = tempfile.mkdtemp(dir=folder)
            (cold, peak), (warm, _) = (run(arguments, folder, cache) for _ in range(2))
            print(f"| {name} | {warm:.1f} | {cold:.1f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
