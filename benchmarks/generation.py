"""The generator's speed beside its peers, and its delays, as Markdown tables.

python -m benchmarks.generation [--rounds 7]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import peers
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.gs.model import GSModel

PAPER = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=[1, 0.8, 0.6, 0.4, 0.2])
SAMPLES = 24_000_000
GNURADIO = {"float32": ("noise_source_f", 2.0), "complex64": ("noise_source_c", 3.0)}


def tapered(order: int) -> GSModel:
    """The paper's straight-line correlation at another order. Its long bursts are a hard case."""
    return PAPER.replace(correlation=1 - np.arange(order) / order)


# Each with its generator's arguments, and the least share of the plain case's rate.
VARIANTS: dict[str, tuple[GSModel, int, float]] = {
    "ρ 0": (PAPER.replace(rho=0), 1, 0.7),
    "ρ 0.99": (PAPER.replace(rho=0.99), 1, 0.7),
    "p 16": (tapered(16), 1, 1 / 3),
    "p 32": (tapered(32), 1, (5 / 32) ** 2),
    "two threads": (PAPER, 2, 1.6),
}


def our_rate(model: GSModel, dtype: str, threads: int = 1) -> float:
    """From a new generator, so that all the look-ahead is computed inside the timing."""
    noise = NoiseGenerator(model, seed=1, dtype=dtype, threads=threads)
    return peers.rate_of(noise.generate, SAMPLES * threads // (3 if model.order > 16 else 1))


def check_threads(dtype: str) -> None:
    one, two = (NoiseGenerator(PAPER, seed=1, dtype=dtype, threads=n) for n in (1, 2))
    if not np.array_equal(one.generate(SAMPLES // 4), two.generate(SAMPLES // 4)):
        raise SystemExit(f"two threads gave other {dtype} samples than one")


def speed_rows() -> dict[str, tuple[Callable[[], float | None], str | None, float | None]]:
    """By name: the measure, the row that it is compared with, and the least ratio aimed at."""
    rows: dict[str, tuple[Callable[[], float | None], str | None, float | None]] = {}
    for dtype, (source, target) in GNURADIO.items():
        rows[f"GNU Radio {source}"] = partial(peers.gnuradio_rate, dtype, SAMPLES // 3), None, None
        rows[dtype] = partial(our_rate, PAPER, dtype), f"GNU Radio {source}", target
        for name, (model, threads, share) in VARIANTS.items():
            rows[f"{dtype}, {name}"] = partial(our_rate, model, dtype, threads), dtype, share
    others = {
        "float64": partial(our_rate, PAPER, "float64"),
        "complex128": partial(our_rate, PAPER, "complex128"),
        "NumPy standard_normal, float32": peers.standard_normal_rate,
        "SciPy levy_stable": partial(peers.levy_stable_rate, PAPER.alpha),
        "the paper's rejection sampling, compiled": partial(peers.rejection_rate, PAPER),
    }
    return rows | {name: (measure, "float32", None) for name, measure in others.items()}


def print_speeds(rounds: int) -> None:
    rows = speed_rows()
    rates = peers.medians_in_turn({name: row[0] for name, row in rows.items()}, rounds)
    print(f"GS noise at p 5, α 1.2, ρ 0.5 unless said, in buffers of {peers.BUFFER:,} samples.")
    print(f"Medians of {rounds} rounds.\n")
    print("| Source | Million samples a second | Ratio | To | Target |\n|---|--:|--:|---|---|")
    for name, (_, baseline, target) in rows.items():
        rate, base = rates[name], rates[baseline] if baseline else None
        speed = f"{rate / 1e6:.3g}" if rate else "not installed"
        ratio = f"{rate / base:.3g}" if rate and base else ""
        aim = f"≥ {target:.2g}" if target else ""
        if rate and base and target:
            aim += ", met" if rate / base >= target else ", MISSED"
        print(f"| {name} | {speed} | {ratio} | {baseline or ''} | {aim} |")


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def print_delays() -> None:
    noise = NoiseGenerator(PAPER, seed=1, dtype="complex64")
    calls = [seconds(partial(noise.generate, 1024)) for _ in range(20_000)]

    def change_to(model: GSModel) -> None:
        noise.set_model(model)
        noise.generate(1)

    changes = [seconds(partial(change_to, tapered(order))) for order in range(1, 33)]
    print("\n| complex64 | Measured |\n|---|--:|")
    print(f"| 1,024 samples, median | {np.median(calls) * 1e3:.3f} ms |")
    print(f"| 1,024 samples, p99 | {np.quantile(calls, 0.99) * 1e3:.2f} ms |")
    print(f"| change of order and the next sample, worst of 32 | {max(changes) * 1e3:.2f} ms |")


def main(rounds: int = 7) -> None:
    for dtype in "float32", "complex64", "float64", "complex128":
        check_threads(dtype)
    print_speeds(rounds)
    print_delays()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    main(parser.parse_args().rounds)
