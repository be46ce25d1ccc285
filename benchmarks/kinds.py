"""The speed of a twin, of the other kinds and of several channels, as Markdown tables.

python -m benchmarks.kinds [--rounds 5]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import peers
from gsstream import GSModel, NoiseGenerator, load_model
from gsstream.noise.base import NoiseModel
from gsstream.noise.composite.array import ArrayModel
from gsstream.noise.composite.filtered import FilteredModel
from gsstream.noise.composite.modulated import ModulatedModel
from gsstream.noise.composite.sum import SumModel
from gsstream.noise.kinds.tones import TonesModel

RATE = 48_000
VALUES = 8_000_000
GNURADIO = {"float32": ("noise_source_f", 0.8), "complex64": ("noise_source_c", 1.5)}
AS_FAST_AS_GS = (
    "pulses",
    "gaussian",
    "class-a",
    "markov-gaussian",
    "markov-middleton",
    "partitioned-markov",
)

Row = tuple[Callable[[], float | None], str | None, float | None]


def twin(kind: type[FilteredModel] = FilteredModel, **more: Any) -> SumModel:
    """A large twin: two burst parts with five time constants each, the mains, and 16 tones."""
    rng = np.random.default_rng(1)
    corners = np.geomspace(RATE / 2048, RATE / 2, 40)

    def part(
        source: NoiseModel, lengths: list[int], limit: float | None, **gain: Any
    ) -> NoiseModel:
        gains = -10 * np.log10(corners) + rng.normal(0, 1.5, len(corners))
        seconds, deviations = np.divide(lengths, RATE), [4] * len(lengths)
        source = ModulatedModel(
            source=source, deviation_db=deviations, time_constant=seconds, **gain
        )
        return kind(source=source, response=np.c_[corners, gains], limit=limit, **more)

    impulses, lengths = (
        GSModel(alpha=2.5, gamma_g=1e-9, gamma_s=1, rho=0),
        [8, 64, 512, 4096, 32768],
    )
    parts = {
        "background": part(load_model("gaussian"), [4096, 32768], None),
        "bursts1": part(impulses, lengths, 1e3, ceiling_db=30),
        "bursts2": part(impulses, lengths, 1e3, cycle=100, profile_db=rng.normal(0, 3, 32)),
        "tones": TonesModel(tones=[[50 * k, 0.01] for k in range(1, 17)]),
    }
    return SumModel(parts=parts, source_rate=RATE)


def our_rate(model: NoiseModel, dtype: str, rate: float = RATE, **more: Any) -> float:
    """Samples a second over all channels, from a new generator, with the design of its filters."""
    start = time.perf_counter()
    noise = NoiseGenerator(model, seed=1, dtype=dtype, rate=rate, **more)
    while noise.index * noise.channels < VALUES * more.get("threads", 1):
        noise.generate(peers.BUFFER)
    return noise.index * noise.channels / (time.perf_counter() - start)


def speed_rows() -> dict[str, Row]:
    """By name: the measure, the row that it is compared with, and the least ratio aimed at."""
    rows: dict[str, Row] = {}
    for dtype, (source, target) in GNURADIO.items():
        name = f"twin, {dtype}"
        rows[source] = partial(peers.gnuradio_rate, dtype, VALUES), None, None
        rows[name] = partial(our_rate, twin(), dtype), source, target
        rows[f"{name}, two threads"] = partial(our_rate, twin(), dtype, threads=2), name, 1.6
    resampled = partial(our_rate, twin(), "float32", 44_100)
    rows["twin, float32, 48 to 44.1 kHz"] = resampled, "twin, float32", None
    for channels in (1, 4, 16):
        model = twin(ArrayModel, coherence=0.3, shared_bursts=0.8, shared_gain=0.8)
        measure = partial(our_rate, model, "float32", channels=channels)
        rows[f"array twin, {channels} channel(s), all counted"] = measure, "twin, float32", None
    rows["GS, float32"] = partial(our_rate, load_model("paper"), "float32"), None, None
    for preset in AS_FAST_AS_GS:
        rows[preset] = partial(our_rate, load_model(preset), "float32"), "GS, float32", 1
    return rows


def print_delays() -> None:
    noise, calls = NoiseGenerator(twin(), seed=1, dtype="complex64"), []
    for _ in range(10_000):
        start = time.perf_counter()
        noise.generate(1024)
        calls.append(time.perf_counter() - start)
    median, worst = np.quantile(calls, [0.5, 0.99]) * 1e3
    print(f"\n1,024 complex samples of the twin: median {median:.3f} ms, p99 {worst:.2f} ms.")


def main(rounds: int = 5) -> None:
    rows = speed_rows()
    rates = peers.medians_in_turn({name: row[0] for name, row in rows.items()}, rounds)
    peers.print_ratio_header()
    for name, (_, baseline, target) in rows.items():
        if baseline and (rate := rates[name]):
            peers.print_ratio(name, rate, baseline, rates[baseline], target)
    print_delays()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    main(parser.parse_args().rounds)
