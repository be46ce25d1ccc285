"""Speeds of other noise sources, in samples a second, and a fair way to take turns with them."""

import contextlib
import functools
import io
import json
import math
import os
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import llvmlite.binding
import numpy as np

from gsstream.jit import kernel
from gsstream.noise.gs.model import GSModel
from gsstream.noise.gs.reference import Conditional, conditional, mixture

BUFFER = 32_768
# The range of the paper's proposals, whatever the model.
REJECTION_RANGE = 500.0

_FLOWGRAPH = """
import sys, time
from gnuradio import analog, blocks, gr

source, samples = getattr(analog, sys.argv[1])(analog.GR_GAUSSIAN, 1.0, 1), int(sys.argv[2])
size, graph = source.output_signature().sizeof_stream_item(0), gr.top_block()
graph.connect(source, blocks.head(size, samples), blocks.null_sink(size))
start = time.perf_counter()
graph.run()
print(samples / (time.perf_counter() - start))
"""

RELEASE = "9b71ef9"
_REPOSITORY = Path(__file__).resolve().parent.parent
_GENERATOR_LOOP = f"""
import json, os, sys, time
import gsstream

assert gsstream.__file__.startswith(os.getcwd())
for line in sys.stdin:
    preset, dtype, samples = json.loads(line)
    model, start = gsstream.load_model(f"configs/models/{{preset}}.toml"), time.perf_counter()
    noise = gsstream.NoiseGenerator(model, seed=1, dtype=dtype)
    while noise.index < samples:
        noise.generate({BUFFER})
    print(noise.index / (time.perf_counter() - start), flush=True)
"""
AVX2_ALONE = {
    "NUMBA_CPU_NAME": "x86-64-v3",
    "NUMBA_CPU_FEATURES": "",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}
_GNURADIO_SOURCES = {"float32": "noise_source_f", "complex64": "noise_source_c"}


def medians_in_turn(
    measures: Mapping[str, Callable[[], float | None]], rounds: int
) -> dict[str, float | None]:
    """Take each measure once a round, so that a slow spell of the machine hits all alike."""
    found: dict[str, list[float]] = {name: [] for name in measures}
    for _ in range(rounds):
        for name, measure in measures.items():
            if (value := measure()) is not None:
                found[name].append(value)
    return {name: statistics.median(values) if values else None for name, values in found.items()}


def print_ratio_header() -> None:
    print("| Work | Million samples a second | Peer | Its rate | Ratio |")
    print("|---|--:|---|--:|--:|")


def millions(rate: float) -> str:
    """To three digits, with no exponent."""
    rounded = float(f"{rate / 1e6:.3g}")
    return f"{rounded:,g}"


def print_ratio(name: str, rate: float, peer: str, theirs: float | None) -> None:
    compared = "not installed |" if theirs is None else f"{millions(theirs)} | {rate / theirs:#.3g}"
    print(f"| {name} | {millions(rate)} | {peer} | {compared} |")


def rate_of(produce: Callable[[int], object], samples: int, buffer: int = BUFFER) -> float:
    """The rate of `produce(buffer)`, called until it has given at least `samples`."""
    calls, start = math.ceil(samples / buffer), time.perf_counter()
    for _ in range(calls):
        produce(buffer)
    return calls * buffer / (time.perf_counter() - start)


@functools.cache
def gnuradio_python() -> str | None:
    """An interpreter that has GNU Radio, which distributions install for the system's only."""
    for python in sys.executable, "/usr/bin/python3":
        try:
            subprocess.run([python, "-c", "import gnuradio.gr"], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            continue
        return python
    return None


def gnuradio_rate(kind: str, samples: int = 8_000_000) -> float | None:
    """GNU Radio's Gaussian source of "float32" or "complex64" into a null sink; None if absent."""
    python = gnuradio_python()
    if python is None:
        return None
    command = [python, "-c", _FLOWGRAPH, _GNURADIO_SOURCES[kind], str(samples)]
    return float(subprocess.check_output(command, text=True).split()[-1])


def has_avx512() -> bool:
    return bool(llvmlite.binding.get_host_cpu_features().get("avx512f"))


def _unpacked_release() -> Path | None:
    """A folder under `build/`, or None if git lacks that history."""
    folder = _REPOSITORY / "build" / f"release-{RELEASE}"
    if not folder.exists():
        try:
            command = ["git", "archive", RELEASE, "gsstream", "configs"]
            archive = subprocess.check_output(command, cwd=_REPOSITORY, stderr=subprocess.DEVNULL)
        except (OSError, subprocess.CalledProcessError):
            return None
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


@contextlib.contextmanager
def generator_process(
    is_release: bool, environment: Mapping[str, str]
) -> Iterator[Callable[[str, str, int], float | None]]:
    """Gives a generator's rate for a preset, a dtype and a number of samples; None if absent."""
    folder = _unpacked_release() if is_release else _REPOSITORY
    if folder is None:
        yield lambda *_: None
        return
    command, pipe = [sys.executable, "-c", _GENERATOR_LOOP], subprocess.PIPE
    options = {"stdin": pipe, "stdout": pipe, "text": True, "env": {**os.environ, **environment}}
    with subprocess.Popen(command, cwd=folder, **options) as process:

        def rate(preset: str, dtype: str, samples: int) -> float:
            print(json.dumps([preset, dtype, samples]), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield rate


def standard_normal_rate(samples: int = 8_000_000) -> float:
    rng = np.random.default_rng(1)
    return rate_of(lambda n: rng.standard_normal(n, dtype=np.float32), samples)


def levy_stable_rate(alpha: float, samples: int = 500_000) -> float:
    from scipy.stats import levy_stable

    rng = np.random.default_rng(1)
    return rate_of(lambda n: levy_stable.rvs(alpha, 0, size=n, random_state=rng), samples)


def rejection_rate(model: GSModel, samples: int = BUFFER) -> float:
    rejection_samples(model, 1)
    return rate_of(lambda n: rejection_samples(model, n), samples)


def rejection_samples(model: GSModel, count: int) -> np.ndarray:
    """The paper's sampler, compiled: uniform proposals against the conditional density."""
    x = np.zeros((model.order - 1 + count, 1))
    _reject(x, conditional(model, model.order - 1, rails=1), np.random.default_rng(1))
    return x[model.order - 1 :, 0]


@kernel()
def _reject(x: np.ndarray, law: Conditional, rng: np.random.Generator) -> None:
    depth, variance = len(law.weights), law.gaussian_variance
    for n in range(depth, len(x)):
        weight, location, scale, dof = mixture(law, x[n - depth : n])
        gaussian_peak = weight / math.sqrt(2 * math.pi * variance)
        student_peak = math.exp(math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2))
        student_peak *= (1 - weight) / (scale * math.sqrt(dof * math.pi))
        while True:
            proposal = REJECTION_RANGE * (2 * rng.random() - 1)
            density = gaussian_peak * math.exp(-(proposal**2) / (2 * variance))
            distance = (proposal - location[0]) / scale
            density += student_peak * (1 + distance**2 / dof) ** (-(dof + 1) / 2)
            if rng.random() * (gaussian_peak + student_peak) < density:
                x[n, 0] = proposal
                break
