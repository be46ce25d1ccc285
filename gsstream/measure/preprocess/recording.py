"""A recording as a fit should see it, with a warning for whatever was corrected or cannot be."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from gsstream.errors import InputError
from gsstream.measure.clipping import ClipCounter
from gsstream.measure.preprocess.cells import CellRecorder, Cells, median
from gsstream.measure.preprocess.drift import Drift, find_drift
from gsstream.measure.preprocess.fades import EDGE, between_fades
from gsstream.measure.preprocess.signals import WithoutSignals
from gsstream.measure.preprocess.steadiness import Change, find_change
from gsstream.measure.recording import ChunkSource, CleanedSource, Progress
from gsstream.measure.samples import runs
from gsstream.measure.signals.rules import SignalRules
from gsstream.notices import Notice


class PreprocessedRecording:
    """Looks over a recording in constant memory, and then gives it preprocessed.

    NaN, infinity, digital silence, signals and a fade at either end are left out, and a drift of
    the offset is taken away. Clipping and a lasting change of the noise are reported. Each call
    gives the samples afresh, as float64 or complex128 arrays of bounded size with None at each gap.
    They keep their usual `offset`.

    Parameters
    ----------
    source : callable
        Returns a fresh iterable of one-dimensional arrays at each call. None marks a gap.
    progress : callable, optional
        Is called with the number of samples read so far, during the first pass.
    rate : float, optional
        Samples a second. With it, warnings give times in seconds.
    start : int
        The index of the first sample in its file, for the `--start` that a warning suggests.
    rules : SignalRules, optional
        What counts as a signal. By default, transmissions that come and go are left out.

    Attributes
    ----------
    length : int
        The samples that a call gives.
    is_complex : bool
    offset : float or complex
        The usual DC level.
    clip_level : float or None
        The distance from `offset` to the nearer limit at which a rail is clipped, if one is.
        Amplitudes from there on are only lower bounds.
    steady : range or None
        The longest steady part by indices into `source`, if the whole is not steady.
    signals : WithoutSignals
        What was on the air.
    notices : list of Notice
        The warnings, each with a `code` and a `text`.

    Raises
    ------
    InputError
        If real and complex samples are mixed, or if two passes differ in length.

    Examples
    --------
    >>> x = 1 + np.random.default_rng(1).normal(0, 0.01, 50_000)
    >>> x[:200] *= np.linspace(0, 1, 200)
    >>> recording = PreprocessedRecording(lambda: [x])
    >>> print(recording.notices[0].text)
    the recording fades in: the first 260 samples were left out
    """

    def __init__(
        self,
        source: ChunkSource,
        progress: Progress = None,
        *,
        rate: float | None = None,
        start: int = 0,
        rules: SignalRules | None = None,
    ) -> None:
        self.source, self.rate, self._start = source, rate, start
        self._cleaned = CleanedSource(source)
        cells, clips, head, tail = _look_over(self._cleaned(progress))
        self.tally, gaps = self._cleaned.tally, self._cleaned.gaps
        count = self.tally.finite - self.tally.silent
        self.is_complex = np.iscomplexobj(head)
        offsets = cells.offsets if len(cells.offsets) else head
        self.offset: float | complex = median(offsets).item() if count else 0.0
        self._count = count
        self._drift = find_drift(cells, between_fades(head, tail, count, by_offset=False))
        self._kept = range(count)  # among the usable samples
        if self._drift:  # Its slope passes for noise, so the levels are measured again without it.
            cells, _, head, tail = _look_over(self._trimmed())
        self._kept = between_fades(head, tail, count, by_offset=True)
        fades = self._kept.start, count - self._kept.stop
        parts = rules or SignalRules(), rate, self.offset, self.is_complex
        self.signals = WithoutSignals(self._trimmed, *parts)
        if self.signals.changes_samples:
            cells = _look_over(self.signals())[0]
            self.offset = median(cells.offsets).item() if len(cells.offsets) else self.offset
        self.length = len(self._kept) - self.signals.left_out
        self.clip_level = clips.level(self.offset, self.is_complex)
        change = find_change(cells, self.tally.finite + self.tally.skipped)
        self.steady = change.steady if change else None
        self.notices = [
            *self.tally.notices(),
            *([_gap_notice(gaps)] if gaps else []),
            *([self._fade_notice(*fades)] if any(fades) else []),
            *([_drift_notice(self._drift, cells.deviations)] if self._drift else []),
            *clips.notices(),
            *self.signals.notices(),
            *([self._change_notice(change)] if change else []),
        ]

    @property
    def is_corrected(self) -> bool:
        """Whether signals or a fade were left out, or a drift was taken away."""
        return self.signals.changes_samples or self._is_trimmed

    @property
    def _is_trimmed(self) -> bool:
        return bool(self._drift) or len(self._kept) < self._count

    def check_is_free(self) -> None:
        """Raise InputError if too little of the channel is free of signals."""
        if self.signals.is_too_busy:
            raise InputError(self.signals.notices()[0].text)

    def __call__(self) -> Iterator[np.ndarray | None]:
        """One pass over the preprocessed samples, with one None between pieces that do not join."""
        begun = broken = False
        for x in self.aligned():
            if x is None:
                broken = True
                continue
            broken |= bool(np.isnan(x[0]))
            for run in runs(x):
                if begun and broken:
                    yield None
                yield run
                begun = broken = True
            broken = bool(np.isnan(x[-1]))

    def aligned(self) -> Iterator[np.ndarray | None]:
        """The same pass with NaN for each sample left out, so that the others keep their times.

        None stands only where `source` has it, for a gap of unknown length.
        """
        return self.signals()

    def _trimmed(self) -> Iterator[np.ndarray | None]:
        position = 0
        for x in self._cleaned():
            if x is not None and self._is_trimmed:
                positions = position - 1 + np.cumsum(~np.isnan(x))
                position = int(positions[-1]) + 1
                x = x - self._drift.at(positions) if self._drift else x
                x[(positions < self._kept.start) | (positions >= self._kept.stop)] = np.nan
            yield x

    def _fade_notice(self, first: int, last: int) -> Notice:
        ends = [(word, count) for word, count in (("first", first), ("last", last)) if count]
        ways = " and ".join({"first": "in", "last": "out"}[word] for word, _ in ends)
        parts = " and ".join(f"the {word} {count:,}" for word, count in ends)
        return Notice(
            "fades_left_out", f"the recording fades {ways}: {parts} samples were left out"
        )

    def _change_notice(self, change: Change) -> Notice:
        first, stop = self._start + change.steady.start, self._start + change.steady.stop
        part = f"--start {first} -n {stop - first}"
        if self.rate:
            # Rounded inwards, to a hundredth of the part or less.
            digits = max(0, 2 - math.floor(math.log10((stop - first) / self.rate)))
            scale = 10**digits
            begin, end = math.ceil(first / self.rate * scale), math.floor(stop / self.rate * scale)
            part = f"--start {begin / scale:.{digits}f}s -n {(end - begin) / scale:.{digits}f}s"
        return Notice(
            "not_steady",
            f"the recording is not steady: the level of {change.what} changes by "
            f"{change.decibels:.0f} dB, and a fit to all of it is a blend; for a steady part, use "
            f"{part}",
        )


def _look_over(
    pieces: Iterable[np.ndarray | None],
) -> tuple[Cells, ClipCounter, np.ndarray, np.ndarray]:
    """The cells and the clipping of samples with NaN at gaps, and their first and last ones."""
    recorder, clips, index = CellRecorder(), ClipCounter(), 0
    head = tail = np.empty(0)
    for x in pieces:
        if x is not None:
            indices = np.flatnonzero(~np.isnan(x))
            usable = x if len(indices) == len(x) else x[indices]
            recorder.update(usable, index + indices)
            clips.update(usable)
            head = np.concatenate((head, usable))[:EDGE] if len(head) < EDGE else head
            tail = np.concatenate((tail, usable))[-EDGE:]
            index += len(x)
    return recorder.cells(), clips, head, tail


def _gap_notice(count: int) -> Notice:
    gaps = "a gap, and nothing is measured across it"
    if count > 1:
        gaps = f"{count:,} gaps, and nothing is measured across them"
    return Notice("gaps", f"the recording has {gaps}")


def _drift_notice(drift: Drift, deviations: np.ndarray) -> Notice:
    return Notice(
        "drifting_offset",
        f"a drifting offset was taken away: it moves by {drift.extent:.3g}, which is "
        f"{drift.extent / np.median(deviations):,.1f} times the background's standard deviation",
    )
