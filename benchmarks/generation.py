"""The speed of GS noise and of twins beside their peers, and their delays, as Markdown tables.

python -m benchmarks.generation [--rounds 7] [--all]
"""

import argparse
import contextlib
import itertools
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import floor, peers
from gsstream import GSModel, NoiseGenerator, load_model
from gsstream.noise.base import NoiseModel
from gsstream.noise.composite.extended import extended

PAPER = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=[1, 0.8, 0.6, 0.4, 0.2])
SAMPLES = 24_000_000
TWINS = "shrimp-twin", "sferics-twin"
GNURADIO = {"float32": "noise_source_f", "complex64": "noise_source_c"}

Measures = dict[str, Callable[[], float | None]]


class Row(NamedTuple):
    """Two measures by name."""

    work: str
    peer: str


def tapered(order: int) -> GSModel:
    """The paper's straight-line correlation at another order. Its long bursts are a hard case."""
    return PAPER.replace(correlation=1 - np.arange(order) / order)


VARIANTS = {
    "ρ 0": PAPER.replace(rho=0),
    "ρ 0.99": PAPER.replace(rho=0.99),
    "p 1, ρ 0": tapered(1).replace(rho=0),
    "p 16": tapered(16),
    "p 32": tapered(32),
}


def our_rate(model: NoiseModel, dtype: str, **more: Any) -> float:
    """Over all channels, and from a new generator, so with its start and all its look-ahead."""
    start = time.perf_counter()
    noise = NoiseGenerator(model, seed=1, dtype=dtype, **more)
    while noise.index * noise.channels < SAMPLES:
        noise.generate(peers.BUFFER)
    return noise.index * noise.channels / (time.perf_counter() - start)


def check_threads(model: NoiseModel, dtype: str, channels: int = 1) -> None:
    """This also compiles what the timed runs need."""
    make = partial(NoiseGenerator, model, seed=1, dtype=dtype, channels=channels)
    count = 2_000_000 // channels
    if not np.array_equal(make(threads=1).generate(count), make(threads=2).generate(count)):
        raise SystemExit(f"two threads gave other {dtype} samples than one")


def gs_table(dtype: str) -> tuple[Measures, list[Row]]:
    source, plain, threaded = GNURADIO[dtype], f"GS, {dtype}", f"GS, {dtype}, two threads"
    alone, numbers = f"the kernel alone, {dtype}", "its random numbers alone"
    check_threads(PAPER, dtype)
    floor.variates_rate(dtype, 1)
    measures: Measures = {
        source: partial(peers.gnuradio_rate, dtype, SAMPLES // 3),
        plain: partial(our_rate, PAPER, dtype),
        threaded: partial(our_rate, PAPER, dtype, threads=2),
        alone: partial(floor.kernel_rate, PAPER, dtype, SAMPLES),
        numbers: partial(floor.variates_rate, dtype, SAMPLES),
    }
    rows = [Row(plain, source), Row(alone, numbers), Row(threaded, plain)]
    for name, model in VARIANTS.items():
        measures[f"{plain}, {name}"] = partial(our_rate, model, dtype)
        rows.append(Row(f"{plain}, {name}", plain))
    return measures, rows


def twin_table(dtype: str) -> tuple[Measures, list[Row]]:
    source, rows = GNURADIO[dtype], []
    measures: Measures = {source: partial(peers.gnuradio_rate, dtype, SAMPLES // 3)}
    for preset in TWINS:
        model, name = load_model(preset), f"`{preset}`, {dtype}"
        check_threads(model, dtype)
        measures[name] = partial(our_rate, model, dtype)
        measures[f"{name}, two threads"] = partial(our_rate, model, dtype, threads=2)
        rows += [Row(name, source), Row(f"{name}, two threads", name)]
    return measures, rows


def derived_table(dtype: str) -> tuple[Measures, list[Row]]:
    twin = load_model("sferics-twin")
    cases = {
        "`sferics-twin`": (twin, None),
        f"`storm`, {dtype}": (load_model("storm"), None),
        f"`dimmer-twin`, with a pulse train, {dtype}": (load_model("dimmer-twin"), None),
        f"`sferics-twin` at 2 MS/s, `--extend`, {dtype}": (extended(twin), 2e6),
    }
    measures = {name: partial(our_rate, m, dtype, rate=rate) for name, (m, rate) in cases.items()}
    first, *others = measures
    return measures, [Row(name, first) for name in others]


def print_release_table(rounds: int) -> None:
    processors = {"": {}, ", AVX2 alone": peers.AVX2_ALONE} if peers.has_avx512() else {"": {}}
    release, parts = f"release {peers.RELEASE}", []
    with contextlib.ExitStack() as processes:
        for processor, environment in processors.items():
            ours, theirs = (
                processes.enter_context(peers.generator_process(is_release, environment))
                for is_release in (False, True)
            )
            for preset, dtype in itertools.product(("paper", *TWINS), GNURADIO):
                rates = {f"`{preset}`, {dtype}{processor}": ours, release: theirs}
                for rate in rates.values():
                    rate(preset, dtype, 1)  # It compiles.
                measures = {k: partial(f, preset, dtype, SAMPLES // 2) for k, f in rates.items()}
                parts.append((measures, [Row(*rates)]))
        print_table(rounds, *parts)


def channels_table() -> tuple[Measures, list[Row]]:
    measures, rows = {}, []
    for name, model in ("GS", PAPER), (f"`{TWINS[0]}`", load_model(TWINS[0])):
        measures[one := f"{name}, 1 channel"] = partial(our_rate, model, "float32")
        for channels in 4, 16:
            check_threads(model, "float32", channels)
            several = f"{name}, {channels} channels, all counted"
            measures[several] = partial(our_rate, model, "float32", channels=channels)
            rows.append(Row(several, one))
    return measures, rows


def others_table() -> tuple[Measures, list[Row]]:
    for dtype in "float64", "complex128":
        check_threads(PAPER, dtype)
    measures = {
        "GS, float32": partial(our_rate, PAPER, "float32"),
        "GS, float64": partial(our_rate, PAPER, "float64"),
        "GS, complex128": partial(our_rate, PAPER, "complex128"),
        "NumPy standard_normal, float32": peers.standard_normal_rate,
        "SciPy levy_stable": partial(peers.levy_stable_rate, PAPER.alpha),
        "the paper's rejection sampling, compiled": partial(peers.rejection_rate, PAPER),
    }
    first, *others = measures
    return measures, [Row(name, first) for name in others]


def print_table(rounds: int, *parts: tuple[Measures, list[Row]]) -> None:
    peers.print_ratio_header()
    for measures, rows in parts:
        rates = peers.medians_in_turn(measures, rounds)
        for work, peer in rows:
            peers.print_ratio(work, rates[work], peer, rates[peer])
    print(flush=True)


def milliseconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return (time.perf_counter() - start) * 1e3


def print_delays() -> None:
    print("| One call, complex64 | Median | p99 |\n|---|--:|--:|")
    for name, model in (f"`{TWINS[0]}`", load_model(TWINS[0])), ("GS", PAPER):
        noise = NoiseGenerator(model, seed=1, dtype="complex64")
        print_delay(f"1,024 samples of {name}", [partial(noise.generate, 1024)] * 20_000)

    def change_to(model: GSModel) -> None:
        noise.set_model(model)
        noise.generate(1)

    changes = [partial(change_to, tapered(order)) for order in range(1, 33)]
    print_delay("a change of GS order, and the next sample", changes * 10)


def print_delay(name: str, calls: list[Any]) -> None:
    median, p99 = np.quantile([milliseconds(call) for call in calls], [0.5, 0.99])
    print(f"| {name} | {median:.3f} ms | {p99:.2f} ms |")


def main(rounds: int = 7, everything: bool = False) -> None:
    logging.disable()  # A twin in a wider band says so at each start.
    print_table(rounds, *map(gs_table, GNURADIO))
    fewer = (rounds + 1) // 2 | 1  # These runs are longer.
    print_table(fewer, *map(twin_table, GNURADIO))
    if everything:
        print_table(min(rounds, 3), *map(derived_table, GNURADIO))
        print_release_table(fewer)
    print_table(min(rounds, 3), channels_table(), others_table())
    print_delays()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--all", action="store_true", help="also more twins, and the last release")
    options = parser.parse_args()
    main(options.rounds, options.all)
