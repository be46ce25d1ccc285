"""The bit error rate of BPSK in impulsive noise, for linear, nonlinear and optimal receivers."""

import math
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Annotated

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.gs.model import GSModel
from gsstream.noise.gs.sequence import memory_in_symbols
from gsstream.studies.cells import Row
from gsstream.studies.charts import LineChart, choose_x
from gsstream.studies.study import (
    Arguments,
    PlotOptions,
    PointResults,
    Results,
    group_by,
    point_names,
)
from gsstream.studies.trials.intervals import BatchCounts
from gsstream.studies.trials.settings import NoiseStudy, Threshold, check_choices
from gsstream.suppression.suppressor import Suppressor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLAIN_RECEIVERS = ("linear", "clipper", "blanker")
_GS_RECEIVERS = ("memoryless", "sequence")
# Bits are detected a frame at a time, which bounds the memory of a trial.
_FRAME_BITS = 16_384
# The method of batch means needs batches much longer than a burst, and about 30 are enough.
_LEAST_BATCH_BITS = 2000
_MOST_BATCHES = 32

Decibels = Annotated[float, msgspec.Meta(ge=-200, le=200)]


class BerSettings(msgspec.Struct, frozen=True):
    gsnr_db: Decibels | None = None
    snr_db: Decibels | None = None
    bits: Annotated[int, msgspec.Meta(ge=1, le=10**12)] = 100_000
    samples_per_symbol: Annotated[int, msgspec.Meta(ge=1, le=256)] = 4
    threshold: Threshold = 2.0
    receivers: tuple[str, ...] | None = None

    @property
    def samples_combined(self) -> int:
        """How many samples go into one decision."""
        return self.samples_per_symbol

    def noise(self, model: NoiseModel, seed: int, rate: float | None) -> NoiseGenerator:
        return NoiseGenerator(model, seed=seed, dtype="float64", rate=rate)

    def amplitude(self, model: NoiseModel) -> float:
        if self.snr_db is not None and self.gsnr_db is None:
            return math.sqrt(model.background_power * 10 ** (self.snr_db / 10))
        if self.gsnr_db is not None and self.snr_db is None:
            return math.sqrt(model.gsnr_power * 10 ** (self.gsnr_db / 10))
        raise InputError("set the signal's level with one of 'gsnr_db' and 'snr_db'")

    def receiver_names(self, model: NoiseModel) -> tuple[str, ...]:
        if self.receivers is not None:
            return self.receivers
        return _PLAIN_RECEIVERS + _GS_RECEIVERS * isinstance(model, GSModel)


def decide(
    receiver: str, received: np.ndarray, amplitude: float, threshold: float, model: NoiseModel
) -> np.ndarray:
    """The sign of each symbol, from its row of samples; 0 where all of them were blanked."""
    if isinstance(model, GSModel) and receiver in _GS_RECEIVERS:
        assumed = model if receiver == "sequence" else model.replace(correlation=[1])
        return assumed.detect_sequence(received, amplitude)
    limit = amplitude + threshold * math.sqrt(model.background_power)
    if receiver == "clipper":
        received = received.clip(-limit, limit)
    elif receiver == "blanker":
        received = np.where(np.abs(received) > limit, 0, received)
    return np.sign(received.sum(axis=1))


def _suppressed(suppressor: Suppressor, received: np.ndarray, channels: int) -> np.ndarray:
    """What the suppressor has learned carries over to the next frame."""
    pieces = suppressor.process(received.reshape(-1, channels)), suppressor.flush()
    return np.concatenate(pieces)[suppressor.delay :].reshape(received.shape)


class BerStudy(NoiseStudy[BerSettings]):
    """Real BPSK with rectangular pulses. All receivers of a trial see the same samples."""

    settings_type = BerSettings

    def check(self, model: NoiseModel, settings: BerSettings) -> None:
        if not settings.amplitude(model) < 1e100:
            raise InputError("gamma_s to the power alpha is too large for a GSNR; use 'snr_db'")
        receivers = settings.receiver_names(model)
        check_choices("receivers", receivers, (*_PLAIN_RECEIVERS, "suppressor", *_GS_RECEIVERS))
        if not isinstance(model, GSModel) and set(receivers) & set(_GS_RECEIVERS):
            raise InputError(f"key 'receivers': {' and '.join(_GS_RECEIVERS)} need GS noise")
        if isinstance(model, GSModel) and "sequence" in receivers:
            memory_in_symbols(model, settings.samples_per_symbol)

    def run(self, arguments: Arguments, seed: int) -> list[Row]:
        model, settings = self.unpack(arguments)
        amplitude = settings.amplitude(model)
        batches = min(max(settings.bits // _LEAST_BATCH_BITS, 1), _MOST_BATCHES)
        errors = {name: np.zeros(batches, int) for name in settings.receiver_names(model)}
        noise = settings.noise(model, seed, arguments.get("rate"))
        random, suppressor = np.random.default_rng(seed), Suppressor()
        for start in range(0, settings.bits, _FRAME_BITS):
            count = min(_FRAME_BITS, settings.bits - start)
            symbols, guesses = random.choice([-1, 1], (2, count))  # A guess settles a tie.
            received = noise.generate(count * settings.samples_per_symbol).reshape(count, -1)
            received += amplitude * symbols[:, None]
            for receiver, counts in errors.items():
                heard = received
                if receiver == "suppressor":
                    heard = _suppressed(suppressor, received, noise.channels)
                decided = decide(receiver, heard, amplitude, settings.threshold, model)
                wrong = np.flatnonzero(np.where(decided == 0, guesses, decided) != symbols)
                batch = (wrong + start) * batches // settings.bits
                counts += np.bincount(batch, minlength=batches)
        return [
            {"receiver": receiver} | asdict(BatchCounts.of(counts.tolist(), settings.bits))
            for receiver, counts in errors.items()
        ]

    def summarise(self, results: Results) -> list[Row]:
        tallies = [
            (result, shared["receiver"], _total(result, rows))
            for result in results
            for shared, rows in group_by(result.rows(), ["receiver"])
        ]
        # Without an error there is no burst to measure: assume the worst that was seen elsewhere.
        worst: dict[str, float] = {}
        for _, receiver, counts in tallies:
            worst[receiver] = max(worst.get(receiver, 1), counts.variance_ratio or 1)
        return [
            result.point
            | {"receiver": receiver, **_rates(counts, worst[receiver])}
            | {"background_ber": self._background_ber(result.arguments)}
            for result, receiver, counts in tallies
        ]

    def error_counts(self, result: PointResults) -> list[BatchCounts]:
        return [_total(result, rows) for _, rows in group_by(result.rows(), ["receiver"])]

    def _background_ber(self, arguments: Arguments) -> float:
        """The textbook Q(√(2 Eb/N0)) of the Gaussian background alone."""
        model, settings = self.unpack(arguments)
        snr = settings.amplitude(model) ** 2 / model.background_power
        return math.erfc(math.sqrt(settings.samples_combined * snr / 2)) / 2

    def draw(self, results: Results, summary: list[Row], options: PlotOptions) -> "Figure":
        x = choose_x(results, options, ["gsnr_db", "snr_db"])
        rows = [
            row | {"bar": (row["ber_low"], row["ber_high"]), "reference": row["background_ber"]}
            for row in summary
        ]
        panels, lines = self.layout([name for name in point_names(results) if name != x])
        label = "bit error rate, 95 % interval"
        chart = LineChart(x, "ber", panels, lines, label, "theory, background alone")
        return chart.draw(rows, options, log_y=True)

    def layout(self, varied: list[str]) -> tuple[list[str], list[str]]:
        """The columns that tell panels apart, and those that tell lines apart."""
        return varied, ["receiver"]


def _total(result: PointResults, rows: list[Row]) -> BatchCounts:
    counts = {f.name: sum(row.get(f.name, 0) for row in rows) for f in fields(BatchCounts)}
    # When `bits` is on the grid, it is stored with the point and not with the results.
    counts["bits"] = result.arguments["settings"]["bits"] * len(rows)
    return BatchCounts(**counts)


def _rates(counts: BatchCounts, worst_ratio: float) -> Row:
    ratio = counts.variance_ratio
    low, high = counts.interval(ratio or worst_ratio) if counts.batches > 1 else (None, None)
    ber = {"ber": counts.errors / counts.bits, "ber_low": low, "ber_high": high}
    return {"bits": counts.bits, "errors": counts.errors, **ber, "variance_ratio": ratio}
