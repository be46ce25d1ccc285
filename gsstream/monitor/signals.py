"""The stage that holds frames back until it knows which of their samples lie under a signal."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from gsstream.measure.offset import BLOCK, Offset
from gsstream.measure.signals.occupancy import hints
from gsstream.measure.signals.rules import KEEP_ALL, SignalRules
from gsstream.measure.signals.split import Split, Splitter
from gsstream.monitor.frames import Frame
from gsstream.notices import Notice

_OFFSET_MEMORY = 2**17  # samples, for which a signal's trace stays in the front end's offset


@dataclass
class ChannelSignals:
    splitter: Splitter
    splits: list[Split] = field(default_factory=list)  # of the frames that are held
    offset: Offset = field(default_factory=Offset)  # of the free samples alone
    quiet: int = _OFFSET_MEMORY  # samples since a signal was on

    @property
    def ready(self) -> int:
        return sum(split.length for split in self.splits)

    def apply(self, frame: Frame) -> Frame:
        split = self._take(frame.centred)
        self.quiet = 0 if len(split.on_air) else self.quiet + split.length
        if split.noise is None and self.quiet >= _OFFSET_MEMORY:
            return replace(frame, signals=split)
        missing = np.isnan(frame.samples)
        offsets, is_complex = frame.samples - frame.centred, self.splitter.is_complex
        split = split._replace(noise=frame.centred if split.noise is None else split.noise)
        samples = split.free() + offsets
        # A strong signal moves the front end's offset by a good part of the noise.
        self.offset.remove(samples)
        split = split._replace(noise=split.noise + (offsets - self.offset.value(is_complex)))
        centred, median = samples - self.offset.value(is_complex), self.offset.median(is_complex)
        changes = {"median": median, "has_jumped": self.offset.has_jumped, "missing": missing}
        return replace(frame, samples=samples, centred=centred, signals=split, **changes)

    def _take(self, centred: np.ndarray) -> Split:
        pieces, start = [], 0
        while start < len(centred):
            head = self.splits.pop(0)
            if (count := min(head.length, len(centred) - start)) < head.length:
                self.splits.insert(0, head.cut(count, head.length))
            pieces.append(head.cut(0, count))
            start += count
        return Split.joined(pieces, centred)


@dataclass
class SignalStage:
    """Frames come out as far as the splitter has seen past them. The rest joins the next frame."""

    rules: SignalRules = field(default_factory=SignalRules)
    channels: list[ChannelSignals] = field(default_factory=list)
    held: list[list[Frame]] = field(default_factory=list)
    is_cut: bool = False  # whether all that is held is the rest of a frame

    def feed(self, frames: list[Frame], rate: float | None, flush: bool) -> Iterator[list[Frame]]:
        if self.rules == KEEP_ALL:
            yield frames
            return
        if not self.channels or self.channels[0].splitter.rate != rate:
            yield from self._release([c.splitter.flush(False) for c in self.channels])
            is_complex = np.iscomplexobj(frames[0].samples)
            self.channels = [ChannelSignals(Splitter(self.rules, rate, is_complex)) for _ in frames]
        if self.is_cut:
            self.held, self.is_cut = [list(map(Frame.followed_by, self.held[0], frames))], False
        else:
            self.held.append(frames)
        splits = []
        for channel, frame in zip(self.channels, frames, strict=True):
            splits.append(channel.splitter.feed(frame.centred))
            if flush:
                splits[-1] += channel.splitter.flush(is_gap=frame.lost is not None)
        yield from self._release(splits)

    def notices(self) -> list[Notice]:
        """Those of the first channel."""
        return hints(self.channels[0].splitter) if self.channels else []

    def _release(self, splits: list[list[Split]]) -> Iterator[list[Frame]]:
        for channel, more in zip(self.channels, splits, strict=True):
            channel.splits += more
        while self.held:
            frames, ready = self.held[0], min(channel.ready for channel in self.channels)
            if all(c.ready >= len(f.centred) for c, f in zip(self.channels, frames, strict=True)):
                self.held, self.is_cut = self.held[1:], False
            elif len(self.held) == 1 and min(len(f.centred) for f in frames) > ready > BLOCK / 2:
                heads, rests = zip(*(frame.split(ready) for frame in frames), strict=True)
                frames, self.held, self.is_cut = list(heads), [list(rests)], True
            else:
                return
            yield list(map(ChannelSignals.apply, self.channels, frames))
