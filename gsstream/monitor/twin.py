"""The analyser that keeps a twin of the stream, from counts that fade."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gsstream.background import BackgroundJob
from gsstream.errors import InputError
from gsstream.estimation.twin.heavy import plain_gs_twin
from gsstream.estimation.twin.parts import assemble
from gsstream.estimation.twin.result import score_channels
from gsstream.estimation.twin.search import QUICK, search
from gsstream.estimation.twin.statistics import FEWEST_SAMPLES, LatestSamples, TwinStatistics
from gsstream.measure.offset import BLOCK
from gsstream.measure.receivers import LevelCounter, Levels
from gsstream.monitor.frames import Frame
from gsstream.monitor.refit import RefitPolicy
from gsstream.noise.base import model_to_table
from gsstream.notices import Notice

_LONGEST_PERIOD = 1 << 21  # samples between two looks at the levels, however long the half-life
_EXCERPT = 1 << 18  # the latest samples, for tones and the mains cycle: 1 or 2 MB
_LOUDEST = 1e15  # The power of a larger sample would overflow float32.
# Levels that rest on this many packets scatter too little to pass for a change, which moves them by
# this much on average. Restless real noise moves by about 1 dB from one period to the next.
_STEADY_COUNT, _CHANGE_DB = 100, 3.0
_STALE_DB = 0.7  # Levels that have moved less than this lie within the error of a quick fit.
_GROWTH = 8  # This many times the samples show rarer levels, which are worth a refit.
_FITS_IN_A_ROW = 2  # one of the period in which the noise changed, and one of the next
_STRETCH = 2 * _EXCERPT  # samples in a row that are taken, where some are skipped
_SCORE_KEYS = ("receiver_error_db", "chance_error_db")
_LIVE_SHARE = 0.5  # of one core, for refits


@dataclass(frozen=True)
class TwinInput:
    """All that one fit starts from."""

    levels: Levels
    samples: float
    excerpt: np.ndarray
    rate: float
    index: int  # of the next sample, in the stream


@dataclass(frozen=True)
class Twin:
    """A fitted twin as a model's table, and the index at which its fit began."""

    table: dict[str, Any]
    index: int
    score: dict[str, Any] | None = None  # the errors in dB; an earlier release's twin has none
    is_poor: bool = False

    def notices(self) -> list[Notice]:
        if not (self.is_poor and self.score):
            return []
        error, chance = (self.score[key]["mean"] for key in _SCORE_KEYS)
        text = f"the twin misleads a receiver by {error:.1f} dB, where chance explains {chance:.1f}"
        return [Notice("poor_twin", f"{text}; try `gsstream twin` on a recording")]


@dataclass
class TwinAnalyser:
    """Once in each half-life it looks at the levels, and fits a twin again if they have moved.

    For a file, a fit's result is taken at a fixed sample, so every run gives the same twins.
    """

    rate: float
    twin: Twin | None = None
    recent: LevelCounter | None = None  # since the last look
    past: LevelCounter | None = None  # before it
    latest: LatestSamples | None = None
    recent_samples: float = 0.0  # the weight of the samples in each
    past_samples: float = 0.0
    fitted: Levels | None = None  # those that the last fit began with
    fitted_samples: float = 0.0
    index: int = 0
    taken: int = 0
    last_look: int = 0  # values of `taken`
    last_change: int = 0
    is_blend: bool = False  # whether the levels changed within the last period
    is_stale: bool = False
    policy: RefitPolicy = field(default_factory=lambda: RefitPolicy.full(_FITS_IN_A_ROW))
    in_hand: dict[str, Any] | None = None  # only in a stored state: the fit that was running
    stride: int = 1  # Of so many stretches one is taken, which lets it keep up with a fast stream.
    is_skipping: bool = False

    def __post_init__(self) -> None:
        self.job = BackgroundJob(_fit, share=_LIVE_SHARE)
        self.job.set_state(self.in_hand)
        self.in_hand = None

    def stored(self) -> "TwinAnalyser":
        stored = replace(self)
        stored.in_hand = self.job.get_state()
        return stored

    def open(self, is_complex: bool) -> tuple[LevelCounter, LevelCounter, LatestSamples]:
        if not (self.recent and self.past and self.latest):
            self.recent, self.past = LevelCounter(is_complex), LevelCounter(is_complex)
            self.latest = LatestSamples.empty(is_complex, _EXCERPT)
        return self.recent, self.past, self.latest

    def update(self, frame: Frame) -> None:
        is_complex, count = np.iscomplexobj(frame.samples), len(frame.samples)
        recent, _, latest = self.open(is_complex)
        was_skipping, self.is_skipping = self.is_skipping, frame.index // _STRETCH % self.stride > 0
        if count and not self.is_skipping:
            x = frame.centred.astype(np.complex64 if is_complex else np.float32)
            rails = x.view(np.float32)
            if not -_LOUDEST < rails.min() <= rails.max() < _LOUDEST:
                x[~(np.abs(x) < _LOUDEST)] = np.nan
                self.recent_samples -= np.count_nonzero(np.isnan(x))
            latest.update(x)
            recent.update(x)
            self.recent_samples += count
            self.taken, self.index = self.taken + count, frame.index + count
            self._advance(count, frame.half_life and frame.half_life / self.stride)
        if frame.lost is not None or (self.is_skipping and not was_skipping):
            recent.gap()
            latest.gap()

    def on_change(self, forget: bool) -> None:
        """A faded trace of loud noise would still set the tail of quiet noise, so none is kept."""
        self.policy.on_change()
        if forget and self.recent:
            self.recent = LevelCounter(self.recent.is_complex)
            self.recent_samples = self.past_samples = 0
            self.last_look = self.last_change = self.taken
            self.is_stale = False

    def start_afresh(self) -> None:
        self.on_change(forget=True)
        self.fitted = None

    def finish(self, half_life: float | None) -> None:
        """At the end of the stream: wait until the twin is up to date with all of it."""
        self.twin = self.job.finish() or self.twin
        self._look(half_life and half_life / self.stride)
        if self.is_stale:
            self.twin = _fit(self._input()) or self.twin

    def _advance(self, count: int, half_life: float | None) -> None:
        self.twin = self.job.take(self.taken) or self.twin
        # The first looks come sooner, so that a first twin is not long in coming.
        early = max(3 * (self.last_look - self.last_change), 1.5 * BLOCK)
        period = min(half_life or math.inf, _LONGEST_PERIOD, early)
        self.policy.advance(count, period)
        if self.taken - self.last_look >= period:
            self._look(half_life)
        # A live input's fits are limited by their share of a core instead.
        if self.is_stale and self.job.can_start and (self.job.live or self.policy.acquire()):
            self.job.start(self._input(), due=int(self.taken + period))

    def _look(self, half_life: float | None) -> None:
        """Join the recent counts to the past, or put them in its place if they are far from it."""
        if self.recent_samples < FEWEST_SAMPLES or not (self.recent and self.past):
            return
        self.recent.gap()
        fade = 0.5 ** ((self.taken - self.last_look) / (half_life or math.inf))
        # The change alarm is slow on noise that wanders, and these levels may show a change first.
        was_blend = self.is_blend
        self.is_blend = bool(half_life and self.past_samples) and _differ(self.recent, self.past)
        if self.is_blend:
            self.policy.on_change()
        if self.is_blend or was_blend or not self.past_samples:
            fade = 0
        self.past.absorb(self.recent, fade)
        self.past_samples = self.past_samples * fade + self.recent_samples
        self.last_look, self.recent_samples = self.taken, 0
        self.is_stale = (
            self.fitted is None
            or self.past_samples > _GROWTH * self.fitted_samples
            or self.fitted.error(self.past.levels_at(self.fitted.rows)[0]).mean > _STALE_DB
        )

    def _input(self) -> TwinInput:
        assert self.past
        assert self.latest
        self.fitted, self.fitted_samples = self.past.levels(), self.past_samples
        self.is_stale = False
        excerpt = self.latest.array()[-int(self.past_samples) :]
        return TwinInput(self.fitted, self.past_samples, excerpt, self.rate, self.index)


def _differ(recent: LevelCounter, past: LevelCounter) -> bool:
    levels = recent.levels()
    past_db = np.where(levels.lost < _STEADY_COUNT, np.nan, past.levels_at(levels.rows)[0])
    try:
        return levels.error(past_db).mean > _CHANGE_DB
    except InputError:
        return False


def _fit(given: TwinInput) -> Twin | None:
    """None if the excerpt holds too little, as when the stream has fallen silent."""
    try:
        target = TwinStatistics.gather(given.levels, given.samples, given.excerpt, given.rate, None)
    except InputError:
        return None
    model = plain_gs_twin(target, given.excerpt, given.rate)
    model = model or assemble(search(target, 0, QUICK), target, given.rate)
    (score,) = score_channels(model, [target], [math.inf], given.rate, seed=1, is_quick=True)
    errors = {key: score.to_dict()[key] for key in _SCORE_KEYS}
    return Twin(model_to_table(model), given.index, errors, score.is_poor)
