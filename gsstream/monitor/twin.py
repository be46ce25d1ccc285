"""A twin that keeps up with a stream."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.background import BackgroundJob
from gsstream.errors import InputError
from gsstream.estimation.twin.parts import assemble
from gsstream.estimation.twin.search import QUICK, search
from gsstream.estimation.twin.statistics import FEWEST_SAMPLES, LatestSamples
from gsstream.estimation.twin.statistics import TwinStatistics as Evidence
from gsstream.measure.offset import Offset
from gsstream.measure.receivers import ROW, LevelCounter, Levels
from gsstream.measure.samples import SILENT_RUN, as_stream_samples, in_silence
from gsstream.noise.base import NoiseModel, model_from_table, model_to_table
from gsstream.validation import positive_number

_STATE_VERSION = 1
_BLOCK = 1 << 14  # Samples are taken in blocks of this size, so buffer sizes do not matter.
_RAMP = np.linspace(0, 1, _BLOCK, dtype=np.float32)
_LONGEST_PERIOD = 1 << 21  # samples between two looks at the levels, however long the half-life
_EXCERPT = 1 << 18  # the latest samples, for tones and the mains cycle: 1 or 2 MB
_LOUDEST = 1e15  # The power of a larger sample would overflow float32.
# Levels that rest on this many packets scatter too little to pass for a change, which moves them by
# this much on average. Restless real noise moves by about 1 dB from one period to the next.
_STEADY_COUNT, _CHANGE_DB = 100, 3.0
_STALE_DB = 0.7  # Levels that have moved less than this lie within the error of a quick fit.
_GROWTH = 8  # This many times the samples show rarer levels, which are worth a refit.
# Without a change, the samples between two refits double up to this many, which bounds their cost.
_LONGEST_WAIT = 1 << 24
_LIVE_SHARE = 0.5  # of one core, for refits


class OnlineTwin:
    """Keeps a twin of a stream up to date, from counts that fade, in constant memory.

    Once in each half-life it compares the latest levels with the earlier ones. If the noise has
    changed, the past is dropped at once, since a faded trace of loud noise would still set the tail
    of quiet noise. The twin is fitted again, beside the stream, whenever the levels have moved.

    Parameters
    ----------
    rate : float
        The sample rate in Hz.
    half_life : float, optional
        Samples after which the past counts half. Without it nothing is forgotten.
    live : bool
        Whether to go on while a fit runs. Otherwise `update` waits for it at a fixed sample, so
        that the same stream always gives the same twins.

    Attributes
    ----------
    model : NoiseModel or None
        The latest twin; None until there is one.
    index : int
        How many samples had been taken when the fit of `model` began.
    """

    def __init__(self, rate: float, half_life: float | None = None, *, live: bool = False) -> None:
        self.rate = positive_number("rate", rate)
        self.half_life = None if half_life is None else positive_number("half_life", half_life)
        self.model: NoiseModel | None = None
        self.index = 0
        self._job = BackgroundJob(_refit, live=live, share=_LIVE_SHARE)
        self._start(None)

    def _start(self, is_complex: bool | None) -> None:
        self._is_complex = is_complex
        self._recent, self._past = LevelCounter(bool(is_complex)), LevelCounter(bool(is_complex))
        self._latest = LatestSamples(bool(is_complex), _EXCERPT)
        self._pending = np.empty(0, np.complex64 if is_complex else np.float32)
        self._fitted: Levels | None = None  # those that the last fit began with
        self._offset = Offset()
        # Samples taken: in all, and at the last look, change and fit. Then samples counted, as they
        # now weigh: since that look, before it, and in that fit.
        names = "taken", "look", "change", "fit", "recent", "past", "fitted"
        self._at = dict.fromkeys(names, 0.0)
        self._has_changed = self._is_stale = False

    @staticmethod
    def warm_up(dtype: np.dtype) -> None:
        """Load the kernels that `update` needs, so that it does not hold up a live input.

        Parameters
        ----------
        dtype : numpy.dtype
            The type that the samples will have.
        """
        counter = LevelCounter(dtype.kind == "c")
        counter.update(np.ones(_BLOCK, dtype))
        counter.gap()
        counter.absorb(counter, 1.0)
        counter.levels()
        Offset().update(np.ones(2, complex if dtype.kind == "c" else float))

    def update(self, samples: ArrayLike) -> None:
        """Take the next samples. NaN, infinity and digital silence are left out.

        Parameters
        ----------
        samples : array_like
            Flat, and of any length.

        Raises
        ------
        InputError
            If real and complex samples are mixed.
        """
        x = as_stream_samples(samples)
        if len(x) and self._is_complex is None:
            self._start(np.iscomplexobj(x))
        if len(x) and self._is_complex != np.iscomplexobj(x):
            raise InputError("real and complex samples cannot be mixed in one stream")
        with np.errstate(over="ignore"):
            x = np.concatenate((self._pending, x), dtype=self._pending.dtype, casting="unsafe")
        whole = len(x) // _BLOCK * _BLOCK
        for start in range(0, whole, _BLOCK):
            self._count(x[start : start + _BLOCK])
            self._advance()
        self._pending = x[whole:].copy()

    def gap(self) -> None:
        """Say that samples are missing before the next."""
        if len(self._pending):
            self._count(self._pending)
            self._pending = self._pending[:0]
            self._advance()
        self._recent.gap()
        self._latest.gap()

    def finish(self) -> None:
        """At the end of the stream: wait until `model` is up to date with all of it."""
        self.gap()
        self._adopt(self._job.finish())
        self._look()
        if self._is_stale:
            self._adopt(_refit(self._snapshot()))

    def _count(self, block: np.ndarray) -> None:
        self._at["taken"] += len(block)
        values = block.view(np.float32)
        is_tidy = values.min() > -_LOUDEST and values.max() < _LOUDEST
        if not is_tidy or np.count_nonzero(block[1:] == block[:-1]) >= SILENT_RUN - 1:
            block = np.where((np.abs(block) < _LOUDEST) & ~in_silence(block), block, np.nan)
            is_tidy = False
        # The offset follows within a few blocks, along a ramp, since a step would be an impulse.
        before, is_complex = self._offset.value(True), bool(self._is_complex)
        is_first = not self._offset.counts.any()
        self._offset.forget(0.5)
        self._offset.update(block.astype(complex if is_complex else float))
        ends = np.array(
            [self._offset.value(True) if is_first else before, self._offset.value(True)]
        )
        start, end = (ends if is_complex else ends.real).astype(block.dtype)
        block = block - start - (end - start) * _RAMP[: len(block)]
        self._latest.update(block)
        self._recent.update(block)
        self._at["recent"] += len(block) if is_tidy else int(np.isfinite(block).sum())

    def _advance(self) -> None:
        at = self._at
        self._adopt(self._job.take(int(at["taken"])))
        # The first looks come sooner, so that a first twin is not long in coming.
        period = min(self.half_life or math.inf, _LONGEST_PERIOD, 3 * at["look"] or 2 * _BLOCK)
        if at["taken"] - at["look"] >= period:
            self._look()
        is_due = at["taken"] - at["fit"] >= min(at["fit"] - at["change"], _LONGEST_WAIT)
        if self._is_stale and (is_due or self._job.live) and self._job.can_start:
            self._job.start(self._snapshot(), due=int(at["taken"] + period))

    def _look(self) -> None:
        """Join the recent counts to the past, or put them in its place after a change."""
        at = self._at
        if at["recent"] < FEWEST_SAMPLES:
            return
        self._recent.gap()
        fade = 0.5 ** ((at["taken"] - at["look"]) / (self.half_life or math.inf))
        # The period in which a change was seen is a blend, so the next one replaces it too.
        was_blended, self._has_changed = self._has_changed, self._differs(self._recent.levels())
        if self._has_changed or was_blended:
            fade, at["change"], at["fit"] = 0, at["taken"], at["taken"]
        self._past.absorb(self._recent, fade)
        at["look"], at["past"], at["recent"] = at["taken"], at["past"] * fade + at["recent"], 0
        fitted = self._fitted
        self._is_stale = (
            fitted is None
            or at["past"] > _GROWTH * at["fitted"]
            or fitted.error(self._past.levels_at(fitted.rows)[0]).mean > _STALE_DB
        )

    def _differs(self, recent: Levels) -> bool:
        if not self.half_life or not self._at["past"]:
            return False
        past_db = self._past.levels_at(recent.rows)[0]
        return (
            recent.error(np.where(recent.lost < _STEADY_COUNT, np.nan, past_db)).mean > _CHANGE_DB
        )

    def _snapshot(self) -> dict[str, Any]:
        self._fitted, self._is_stale = self._past.levels(), False
        self._at["fit"], self._at["fitted"] = self._at["taken"], self._at["past"]
        return {
            "levels": _levels_to_state(self._fitted),
            "samples": self._at["past"],
            "excerpt": self._latest.array()[-int(self._at["past"]) :],
            "rate": self.rate,
            "index": int(self._at["taken"]),
        }

    def _adopt(self, result: tuple[NoiseModel, int] | None) -> None:
        if result:
            self.model, self.index = result

    def get_state(self) -> dict[str, Any]:
        """Plain values and arrays, from which `set_state` goes on with the same results."""
        return {
            "version": _STATE_VERSION,
            "is_complex": self._is_complex,
            "model": self.model and model_to_table(self.model),
            "index": self.index,
            "counters": [self._recent.get_state(), self._past.get_state()],
            "latest": self._latest.array(),
            "pending": self._pending.copy(),
            "fitted": self._fitted and _levels_to_state(self._fitted),
            "offset": [self._offset.means.copy(), self._offset.counts.copy()],
            "at": dict(self._at),
            "flags": [self._has_changed, self._is_stale],
            "job": self._job.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Go on where another was.

        Parameters
        ----------
        state : dict
            A result of `get_state`.

        Raises
        ------
        InputError
            If the state is of an unknown version.
        """
        if state["version"] != _STATE_VERSION:
            raise InputError(f"cannot use a twin's state of version {state['version']!r:.20}")
        self._start(state["is_complex"])
        self.model, self.index = state["model"] and model_from_table(state["model"]), state["index"]
        for counter, stored in zip((self._recent, self._past), state["counters"], strict=True):
            counter.set_state(stored)
        self._latest.update(state["latest"])
        self._pending, self._at = np.array(state["pending"]), dict(state["at"])
        self._fitted = state["fitted"] and _levels_from_state(state["fitted"])
        self._offset = Offset(*map(np.array, state["offset"]))
        self._has_changed, self._is_stale = state["flags"]
        self._job.set_state(state["job"])


def _refit(snapshot: dict[str, Any]) -> tuple[NoiseModel, int] | None:
    """None if the excerpt holds too little, as when the stream has fallen silent."""
    levels, rate = _levels_from_state(snapshot["levels"]), snapshot["rate"]
    try:
        evidence = Evidence.gather(levels, snapshot["samples"], snapshot["excerpt"], rate, None)
    except InputError:
        return None
    return assemble(search(evidence, 0, QUICK), evidence, rate), snapshot["index"]


def _levels_to_state(levels: Levels) -> dict[str, Any]:
    columns = {name: levels.rows[name].copy() for name in ROW.names or ()}
    return {**vars(levels), "rows": columns}


def _levels_from_state(state: dict[str, Any]) -> Levels:
    rows = np.empty(len(state["lost"]), ROW)
    for name, column in state["rows"].items():
        rows[name] = column
    return Levels(rows, state["level_db"], state["lost"], state["is_complex"])
