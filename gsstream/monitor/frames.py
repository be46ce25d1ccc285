"""The monitor's front end: it cuts a stream into frames, cleans them and removes the offset."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.measure.cleaning import Cleaner, Tally
from gsstream.measure.clipping import ClipCounter
from gsstream.measure.levels import quantisation_notices
from gsstream.measure.offset import Offset, block_length
from gsstream.measure.signals.split import Split
from gsstream.notices import Notice

SHORTEST_HALF_LIFE = 1024  # A frame is at most a half-life long, and a fit of order 32 needs this.
_SILENT_HALF_LIVES = 4  # of silence, after which what came before would keep 6 % of its weight
_SILENT_SECONDS = 3.0  # longer than a dropout, or the pause between an electric fence's clicks
# NaN in a row that are a fault of the source rather than a glitch: these samples, or seconds.
_DEAD_SAMPLES, _DEAD_SECONDS = 4096, 1.0


@dataclass(frozen=True)
class Frame:
    """Consecutive samples of one channel, in double precision. There may be none.

    Frames fall at fixed counts of samples, so that no result depends on the input's buffers.
    """

    samples: np.ndarray  # NaN wherever one is missing, silent or under a signal
    centred: np.ndarray  # the same without the DC offset
    median: complex  # of the recent samples
    with_silence: np.ndarray | None  # if some are silent: all samples, less the silence's value
    index: int  # of the first sample, in the stream
    half_life: float | None
    lost: int | None  # the samples missing after it (0 if unknown), or None if no gap follows
    has_jumped: bool = False  # whether the offset did
    signals: Split | None = None  # unless they are kept
    missing: np.ndarray | None = None  # if signals changed the frame: where it had NaN before

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @property
    def bridged(self) -> np.ndarray:
        """`centred`, but with noise in place of the signals where bursts can still be seen."""
        return (
            self.centred if not self.signals or self.signals.noise is None else self.signals.noise
        )

    @property
    def fade(self) -> float:
        """The factor by which the weight of all earlier samples falls."""
        return 0.5 ** (len(self.samples) / (self.half_life or math.inf))

    def followed_by(self, later: "Frame") -> "Frame":
        """Both as one, before signals are taken out."""
        pair, with_silence = (self, later), None
        if any(f.with_silence is not None for f in pair):
            parts = [f.centred if f.with_silence is None else f.with_silence for f in pair]
            with_silence = np.concatenate(parts)
        return replace(
            later,
            samples=np.concatenate((self.samples, later.samples)),
            centred=np.concatenate((self.centred, later.centred)),
            with_silence=with_silence,
            index=self.index,
        )

    def split(self, count: int) -> tuple["Frame", "Frame"]:
        """The first `count` samples and the rest."""
        arrays = {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}
        head: dict[str, Any] = {key: array[:count] for key, array in arrays.items()}
        rest: dict[str, Any] = {key: array[count:] for key, array in arrays.items()}
        if self.signals:
            head["signals"] = self.signals.cut(0, count)
            rest["signals"] = self.signals.cut(count, self.signals.length)
        return replace(self, **head, lost=None), replace(
            self, **rest, index=self.index + count, has_jumped=False
        )


@dataclass
class Channel:
    """What the front end keeps of one channel, and the faults that it finds there."""

    cleaner: Cleaner = field(default_factory=Cleaner)
    offset: Offset = field(default_factory=Offset)
    clips: ClipCounter = field(default_factory=ClipCounter)
    latest: np.ndarray = field(default_factory=lambda: np.empty(0))  # one rail of the last frame

    @property
    def tally(self) -> Tally:
        return self.cleaner.tally

    def frame(
        self, raw: np.ndarray, index: int, half_life: float | None, lost: int | None
    ) -> Frame:
        index -= 0 if self.cleaner.held is None else len(self.cleaner.held)
        samples, silent, silent_value = self.cleaner.feed(raw, ends_run=lost is not None)
        with_silence = None
        if len(silent):
            with_silence = samples - silent_value
            with_silence[silent] = 0
        centred, median = self.offset.remove(samples), self.offset.median(np.iscomplexobj(samples))
        has_jumped = self.offset.has_jumped
        frame = Frame(samples, centred, median, with_silence, index, half_life, lost, has_jumped)
        if half_life:
            self.clips.forget(frame.fade)
        self.clips.update(samples)
        if 2 * len(samples) > len(self.latest):
            self.latest = samples.real
        return frame

    def is_dead(self, rate: float | None) -> bool:
        """Whether it has turned to NaN."""
        return self.tally.skipped_run >= min(_DEAD_SAMPLES, _DEAD_SECONDS * (rate or math.inf))

    def has_faded(self, half_life: float | None) -> bool:
        """Whether silence has lasted so long that nothing is left of the noise before it."""
        return self.tally.silent_run > _SILENT_HALF_LIVES * (half_life or math.inf)

    def faults(self, rate: float | None, half_life: float | None) -> list[Notice]:
        tally, faults = self.tally, [*self.clips.notices(), *quantisation_notices(self.latest)]
        is_all_silent = tally.silent_run > 0 and tally.silent == tally.finite
        is_long = tally.silent_run > _SILENT_SECONDS * (rate or math.inf)
        if is_all_silent or is_long or self.has_faded(half_life):
            faults.append(tally.no_signal())
        if self.is_dead(rate):
            run = tally.skipped_run
            duration = f"{run / rate:,.1f} s" if rate else f"{run:,} samples"
            text = f"the input has been NaN or infinite for {duration}, so its rate is 0"
            faults.append(Notice("not_finite", f"{text}; check the source"))
        return faults


@dataclass
class FrontEnd:
    """Gives lists of frames, with one for each channel."""

    half_life: float | None = None
    index: int = 0  # of the next sample, in the stream
    channels: list[Channel] = field(default_factory=list)
    waiting: list[np.ndarray] = field(default_factory=list)  # each of shape (channels, samples)
    is_complex: bool | None = None

    def __post_init__(self) -> None:
        self._filled = sum(piece.shape[1] for piece in self.waiting)

    @property
    def effective_half_life(self) -> float | None:
        return self.half_life and max(self.half_life, SHORTEST_HALF_LIFE)

    @property
    def first(self) -> Channel:
        return self.channels[0] if self.channels else Channel()

    def faults(self, rate: float | None) -> list[Notice]:
        """Those of the input and what was left out of it, with one sentence for each code."""
        found = dict[str, dict[int, str]]()
        for number, channel in enumerate(self.channels):
            faults = channel.faults(rate, self.effective_half_life)
            for code, text in (*faults, *channel.tally.notices()):
                found.setdefault(code, {})[number] = text
        notices = []
        for code, texts in found.items():
            first, *others = texts
            label = f"channel {first}: " if len(self.channels) > 1 else ""
            also = f" (also on channel {', '.join(map(str, others))})" if others else ""
            notices.append(Notice(code, label + texts[first] + also))
        return notices

    def feed(self, samples: np.ndarray, rate: float | None) -> Iterator[list[Frame]]:
        """Take samples of the shape (samples,) or (samples, channels)."""
        if not len(samples):
            return
        rest = samples.reshape(len(samples), -1).T
        if self.is_complex is None:
            self.is_complex, self.channels = np.iscomplexobj(rest), [Channel() for _ in rest]
            yield self._frames(None)  # Empty ones, so that an analyser can refuse the type at once.
        elif np.iscomplexobj(rest) != self.is_complex:
            raise InputError("real and complex samples cannot be mixed in one stream")
        length = int(min(self.effective_half_life or math.inf, block_length(rate)))
        while rest.shape[1]:
            piece, rest = np.split(rest, [max(length - self._filled, 0)], axis=1)
            self.index += piece.shape[1]
            self._filled += piece.shape[1]
            if self._filled < length:
                self.waiting.append(piece.copy())  # The caller may use its buffer again.
            else:
                self.waiting.append(piece)
                yield self._frames(None)

    def flush(self, lost: int | None) -> Iterator[list[Frame]]:
        """Give the samples that wait for their frame to fill. `lost` is as in `Frame`."""
        if self.is_complex is not None:
            yield self._frames(lost)
        self.index += lost or 0

    def stored(self) -> Self:
        return replace(self, waiting=[self._joined()] if self.waiting else [])

    def _joined(self) -> np.ndarray:
        if len(self.waiting) == 1:
            return self.waiting[0]
        empty = np.empty((len(self.channels), 0), np.complex64 if self.is_complex else np.float32)
        return np.hstack([empty, *self.waiting])

    def _frames(self, lost: int | None) -> list[Frame]:
        rows, index = self._joined(), self.index - self._filled
        self.waiting, self._filled = [], 0
        return [
            channel.frame(row, index, self.effective_half_life, lost)
            for channel, row in zip(self.channels, rows, strict=True)
        ]
