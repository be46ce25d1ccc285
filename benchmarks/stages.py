"""What each stage of a twin costs, beside the floor of drawing its random numbers.

python -m benchmarks.stages
"""

import collections
import contextlib
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.fft

from benchmarks import floor, peers
from benchmarks.generation import GNURADIO, SAMPLES, TWINS, our_rate
from gsstream import GSModel, ModulatedModel, load_model
from gsstream.noise import saturation
from gsstream.noise.base import NoiseModel
from gsstream.noise.composite import convolution, filter_engine, modulated, slow_gain
from gsstream.noise.gs.vector import white
from gsstream.noise.kinds import gaussian, tones
from gsstream.noise.normals import fill_normal, seeded_state

ROUNDS = 5
KERNELS = {
    "Gaussian source": (gaussian, "_fill"),
    "Student sources": (white, "_fill"),
    "slow gains: their processes": (slow_gain, "_add_processes"),
    "slow gains: multiplying": (modulated, "apply_levels"),
    "limits": (filter_engine, "_limit_magnitude"),
    "filters": (convolution, "_overlap_add"),
    "tones": (tones, "_synthesise"),
    "sum": (saturation, "_add_clipped"),
}


def stage_costs(model: NoiseModel, dtype: str) -> dict[str, float]:
    """In nanoseconds a sample."""
    costs = dict.fromkeys(KERNELS, 0.0)

    def timed(name: str, kernel: Callable[..., Any], *arguments: Any) -> Any:
        start = time.perf_counter()
        result = kernel(*arguments)
        costs[name] += (time.perf_counter() - start) / SAMPLES * 1e9
        return result

    with contextlib.ExitStack() as patches:
        for name, (module, kernel) in KERNELS.items():
            wrapped = partial(timed, name, getattr(module, kernel))
            patches.enter_context(mock.patch.object(module, kernel, wrapped))
        whole = 1e9 / our_rate(model, dtype)
    rest, least = whole - sum(costs.values()), floor_cost(model, dtype)
    totals = {"whole": whole, "floor": least, "whole / floor": whole / least}
    return costs | {"Python and copies": rest} | totals


def floor_cost(model: NoiseModel, dtype: str) -> float:
    counts: collections.Counter[str] = collections.Counter()

    def count_draws(part: NoiseModel) -> None:
        if isinstance(part, ModulatedModel):
            processes = slow_gain.GaussianProcesses(0)
            processes.set_time_constants(np.multiply(part.time_constant, model.source_rate))
            counts["normal"] += (0.5**processes.shifts).sum()
        counts["normal"] += isinstance(part, gaussian.GaussianModel) * (1 + ("complex" in dtype))
        counts["student"] += isinstance(part, GSModel)
        for child in part.children:
            count_draws(child)

    count_draws(model)
    state, out = seeded_state(1, 0, 0), np.empty(peers.BUFFER, np.float32)
    normals = peers.rate_of(lambda _: fill_normal(state, out, 1.0), SAMPLES // 4)
    students = floor.variates_rate(dtype, SAMPLES // 4)
    return 1e9 * (counts["normal"] / normals + counts["student"] / students)


def print_stages() -> None:
    columns = {}
    for preset in TWINS:
        for dtype in GNURADIO:
            runs = [stage_costs(load_model(preset), dtype) for _ in range(ROUNDS)]
            medians = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
            columns[f"`{preset}`, {dtype}"] = medians
    print("| Nanoseconds a sample |", " | ".join(columns), "|\n|---" + "|--:" * len(columns) + "|")
    for name in medians:
        print(f"| {name} |", " | ".join(f"{costs[name]:.1f}" for costs in columns.values()), "|")


def print_filter(taps: int) -> None:
    """SciPy gets blocks of the same size, and only transforms them, multiplies and goes back."""
    impulse = np.eye(1, taps)[0]
    ours = convolution.Convolver([impulse], np.dtype(np.complex64))
    blocks, size = max(2 * peers.BUFFER // ours.block, 4), ours.block + taps
    x, tail = np.ones((1, blocks * ours.block), np.complex64), np.zeros((1, ours.tail_size))
    batch, spectrum = np.ones((blocks, size), np.complex64), np.ones(size, np.complex64)

    def with_scipy(_: int) -> None:
        spectra = scipy.fft.fft(batch, overwrite_x=True)
        spectra *= spectrum
        scipy.fft.ifft(spectra, overwrite_x=True)

    work = {f"a filter of {taps:,} taps, complex64": lambda _: ours.apply(x, tail)}
    work["batched `scipy.fft`"] = with_scipy
    measures = {name: partial(peers.rate_of, f, SAMPLES // 8, x.size) for name, f in work.items()}
    (name, rate), (peer, theirs) = peers.medians_in_turn(measures, ROUNDS).items()
    peers.print_ratio(name, rate, peer, theirs)


def main() -> None:
    print_stages()
    print()
    peers.print_ratio_header()
    for taps in 256, 4096:
        print_filter(taps)


if __name__ == "__main__":
    main()
