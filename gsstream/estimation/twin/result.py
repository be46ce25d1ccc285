"""A fitted twin, and how far it can be trusted."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gsstream.estimation.twin.statistics import TwinStatistics
from gsstream.measure.blanking import BlankedCounter
from gsstream.measure.receivers import LevelCounter, Levels, ReceiverError
from gsstream.measure.signals.occupancy import BusyBand
from gsstream.measure.signals.rules import SignalRules
from gsstream.noise.base import NoiseModel, model_to_table
from gsstream.noise.generator import NoiseGenerator
from gsstream.notices import Notice

VERSION = 1
# The twin is scored on this many runs of fresh noise together. Each alone stands for a recording,
# and their median gives the chance level to about a quarter.
_REPLICAS = 7
_LONGEST_REPLICA = 1 << 21  # A longer recording is given the chance level of this length.
_FEWEST_SCORED = 3 << 20  # samples in all, whose own scatter adds under 0.1 dB
_QUICK = (3, 1 << 18, 1 << 20)  # the same three for the monitor, whose fits are quick too
# A twin is called poor if it misses by more than this, and by this many times what chance explains.
_POOR_DB, _POOR_FACTOR = 1.5, 1.5
_PIECE = 1 << 18
_SUPPORTED_COUNT = 10  # The tail is supported as far as this many recorded samples reach.


class Tail(NamedTuple):
    """How far the recording supports the twin's amplitudes, which are in the recording's units."""

    supported_share: float
    largest_recorded: float
    seconds_between_larger: float | None  # in the twin; None if it made none when it was scored
    largest_made: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Score:
    """One channel of a twin against the recording to which it was fitted."""

    receiver_error: ReceiverError
    chance_error: ReceiverError
    blanker_error: ReceiverError | None  # None if no stretch between gaps is long enough
    amplitude_error_db: dict[float, float]  # twin less recording, by the share that exceeds it
    tail: Tail
    recorded: Levels = field(repr=False)
    made_db: np.ndarray = field(repr=False)  # the twin's levels in the same rows

    @property
    def is_poor(self) -> bool:
        return self.receiver_error.mean > max(_POOR_DB, _POOR_FACTOR * self.chance_error.mean)

    def to_dict(self) -> dict[str, Any]:
        return {
            "receiver_error_db": self.receiver_error._asdict(),
            "chance_error_db": self.chance_error._asdict(),
            "blanker_error_db": self.blanker_error and self.blanker_error._asdict(),
            "amplitude_error_db": [
                {"share": share, "error_db": error}
                for share, error in self.amplitude_error_db.items()
            ],
            "tail": self.tail._asdict(),
        }


@dataclass(frozen=True, kw_only=True)
class TwinFit:
    """What `fit_twin` found.

    Attributes
    ----------
    model : NoiseModel
        The twin: a sum of parts that knows its rate, and so can be played at any other.
    rate : float
        The recording's sample rate in Hz.
    samples : int
        How many samples of each channel were used.
    receiver_error : ReceiverError
        The `mean` and `worst` dB by which fresh noise from the twin misleads a receiver, against
        the recording. With several channels, this and the next are those of the worst channel.
    chance_error : ReceiverError
        What a perfect twin would score on a recording of this length.
    blanker_error : ReceiverError or None
        The receiver error of receivers that have a blanker or a clipper in front.
    cycle_hz, cycle_depth_db : float or None
        The mains cycle in the noise's power, and its swing from quietest to loudest.
    periods : tuple of (float, float)
        The same two figures for up to two unrelated cycles of any frequency, the mains first.
    scores : tuple of Score
        For each channel, those errors, the errors of the amplitudes, and the tail's support.
    correlation_error : dict or None
        With several channels: the largest miss of a correlation between two, by what is measured.
    occupancy : float
        The share of the time with a transmission on the air, in the first channel.
    busy_bands : tuple of BusyBand
        The `low` and `high` edge in Hz and the `share` of the time of the busiest bands.
    warnings : tuple of str
        What was mended in the recording, and what the twin cannot be trusted with.
    notices : tuple of Notice
        The same, each with a `code` beside its `text`.
    """

    model: NoiseModel
    rate: float
    samples: int
    scores: tuple[Score, ...]
    cycle_hz: float | None
    cycle_depth_db: float | None
    correlation_error: dict[str, float] | None
    notices: tuple[Notice, ...]
    occupancy: float = 0.0
    busy_bands: tuple[BusyBand, ...] = ()
    rules: SignalRules = field(default_factory=SignalRules, repr=False)
    periods: tuple[tuple[float, float], ...] = ()

    @property
    def worst_channel(self) -> Score:
        """The score with the largest receiver error."""
        return max(self.scores, key=lambda score: score.receiver_error)

    @property
    def receiver_error(self) -> ReceiverError:
        """The `mean` and `worst` receiver error in dB, of the worst channel."""
        return self.worst_channel.receiver_error

    @property
    def chance_error(self) -> ReceiverError:
        """What a perfect twin would score on that channel, in dB."""
        return self.worst_channel.chance_error

    @property
    def blanker_error(self) -> ReceiverError | None:
        """The error in dB of receivers behind a blanker or a clipper, on that channel."""
        return self.worst_channel.blanker_error

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each notice."""
        return tuple(notice.text for notice in self.notices)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON. Several channels also get a list, `channels`."""
        cycle = {"frequency_hz": self.cycle_hz, "depth_db": self.cycle_depth_db}
        several = {
            "channels": [score.to_dict() for score in self.scores],
            "correlation_error": self.correlation_error,
        }
        return {
            "version": VERSION,
            "samples": self.samples,
            "rate": self.rate,
            **self.worst_channel.to_dict(),
            "cycle": cycle if self.cycle_hz else None,
            "periods": [{"frequency_hz": hz, "depth_db": db} for hz, db in self.periods],
            **(several if len(self.scores) > 1 else {}),
            "occupancy": self.occupancy,
            "busy_bands": list(map(asdict, self.busy_bands)),
            "warnings": list(self.warnings),
            "warning_codes": [notice.code for notice in self.notices],
            "model": model_to_table(self.model),
        }


def score_channels(
    model: NoiseModel,
    channels: list[TwinStatistics],
    peaks: list[float],
    rate: float,
    seed: int,
    is_quick: bool = False,
) -> tuple[Score, ...]:
    """Score a model on fresh noise, against each channel's statistics and largest magnitude."""
    first = channels[0]
    dtype, length = "complex64" if first.is_complex else "float32", int(first.samples)
    noise = NoiseGenerator(model, seed=seed, dtype=dtype, rate=rate, channels=len(channels))
    scorers = [_Scorer(*pair) for pair in zip(channels, peaks, strict=True)]
    replicas, longest, fewest = (
        _QUICK if is_quick else (_REPLICAS, _LONGEST_REPLICA, _FEWEST_SCORED)
    )
    lengths = [min(length, longest)] * replicas
    for count in (*lengths, max(fewest - sum(lengths), 0)):
        for piece in _pieces(noise, count):
            for scorer, x in zip(scorers, piece.reshape(len(piece), -1).T, strict=True):
                scorer.update(x)
        for scorer in scorers:
            scorer.end_replica()
    return tuple(scorer.score(noise.index / rate) for scorer in scorers)


def _pieces(noise: NoiseGenerator, count: int) -> Iterator[np.ndarray]:
    return (noise.generate(min(count - start, _PIECE)) for start in range(0, count, _PIECE))


class _Scorer:
    def __init__(self, statistics: TwinStatistics, peak: float) -> None:
        self._statistics, self._peak = statistics, peak
        self._replica, self._all = (LevelCounter(statistics.is_complex) for _ in range(2))
        self._replicas: list[Levels] = []
        self._blanked = BlankedCounter(statistics.is_complex, statistics.thresholds)
        self._larger, self._largest = 0, 0.0

    def update(self, x: np.ndarray) -> None:
        self._replica.update(x)
        if self._blanked.samples < _FEWEST_SCORED:
            self._blanked.update(np.ascontiguousarray(x))
        magnitudes = np.abs(x)
        self._largest = max(self._largest, float(magnitudes.max()))
        # Samples within a packet of each other belong to one event.
        self._larger += len(np.unique(np.flatnonzero(magnitudes > self._peak) // 256))

    def end_replica(self) -> None:
        self._replica.gap()
        self._replicas.append(self._replica.levels())
        self._all.absorb(self._replica, 1.0)

    def score(self, seconds: float) -> Score:
        recorded = self._statistics.levels
        made_db = self._all.levels_at(recorded.rows)[0]
        chance = [
            levels.error(self._all.levels_at(levels.rows)[0]) for levels in self._replicas[:-1]
        ]
        shown = recorded.amplitude_rows() & (recorded.lost >= _SUPPORTED_COUNT)
        amplitudes = zip(
            recorded.rows["loss"][shown], (made_db - recorded.level_db)[shown], strict=True
        )
        return Score(
            blanker_error=self._blanked.error(self._statistics.blanked),
            receiver_error=recorded.error(made_db),
            chance_error=ReceiverError(*np.median(chance, axis=0).tolist()),
            amplitude_error_db={float(s): float(e) for s, e in amplitudes if math.isfinite(e)},
            tail=Tail(
                _SUPPORTED_COUNT / self._statistics.samples,
                self._peak,
                seconds / self._larger if self._larger else None,
                self._largest,
            ),
            recorded=recorded,
            made_db=made_db,
        )
