"""A recording of any length, read in passes that each need bounded memory."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import numpy as np

from gsstream.errors import InputError
from gsstream.measure.samples import as_stream_samples
from gsstream.measure.spans import SPAN, Span, SpanCutter, Tally, join

Source = Callable[[], Iterable[np.ndarray | None]]
Progress = Callable[[int], None] | None

_PIECE = 4096
_MOST_PIECES = 64
_LOUD_PIECES = 4


def read_chunks(
    source: Source, on_gap: Callable[[], None], progress: Progress = None
) -> Iterator[np.ndarray]:
    """One pass over `source`, in chunks of bounded size. `on_gap` is called for each None."""
    count = 0
    for chunk in source():
        if chunk is None:
            on_gap()
            continue
        samples = as_stream_samples(chunk)
        for start in range(0, len(samples), SPAN):
            yield (part := samples[start : start + SPAN])
            count += len(part)
            if progress:
                progress(count)


class Recording:
    """A source of chunks, read once to count its samples and to keep an excerpt of them."""

    def __init__(self, source: Source, progress: Progress = None) -> None:
        self.source, self.progress = source, progress
        self.cutter: SpanCutter | None = None
        even: list[Span] = []
        loudest: list[tuple[float, int, Span]] = []
        stride = 1
        for index, piece in enumerate(self._read(_PIECE)):
            kept = Span(piece.values.copy(), piece.depth.copy())
            loudest = sorted([*loudest, (np.ptp(kept.samples), index, kept)])[-_LOUD_PIECES:]
            if index % stride == 0:
                even.append(kept)
            if len(even) > _MOST_PIECES:
                even, stride = even[::2], 2 * stride
        pieces = even + [piece for _, index, piece in loudest if index % stride]
        self.excerpt = join(pieces or [SpanCutter(1).pending()])
        self.tally = self.cutter.tally if self.cutter else Tally()
        self._whole = stride == 1

    def spans(self) -> Iterator[Span]:
        """One pass over all the usable samples. Each span is valid until the next."""
        return self.excerpt.pieces(SPAN) if self._whole else self._read(SPAN)

    def shortened(self, length: int, offset: np.ndarray) -> Self:
        """About `length` of the samples, for a quick fit. The tally stays that of the whole."""
        short = copy.copy(self)
        short.excerpt = self.excerpt.centred(offset).excerpt(length).centred(-offset)
        short._whole = True
        return short

    def _read(self, length: int) -> Iterator[Span]:
        self.cutter = None
        for chunk in read_chunks(self.source, self._gap, self.progress):
            rails = 1 + np.iscomplexobj(chunk)
            self.cutter = self.cutter or SpanCutter(rails)
            if rails != len(self.cutter.last):
                raise InputError("real and complex samples cannot be mixed in one recording")
            yield from self.cutter.feed(chunk, length)
        if self.cutter and len(self.cutter.pending().depth):
            yield self.cutter.pending()

    def _gap(self) -> None:
        if self.cutter:
            self.cutter.gap()
