"""A recording of any length, read in passes that each need bounded memory."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import numpy as np

from gsstream.errors import InputError
from gsstream.measure.samples import as_stream_samples
from gsstream.measure.spans import LOUD_PIECES, SPAN, Span, SpanCutter, Tally, take_excerpt

ChunkSource = Callable[[], Iterable[np.ndarray | None]]
Progress = Callable[[int], None] | None

# The excerpt that a fit keeps in memory: pieces that each hold whole bursts, 2 MB a rail in all.
_PIECE, _PIECES = 4096, 68


def read_chunks(
    source: ChunkSource, on_gap: Callable[[], None], progress: Progress = None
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
    """A source of samples, with their `tally` and an `excerpt` of the usable ones.

    Parameters
    ----------
    source : callable
        Returns a fresh iterable of arrays at each call. None among them marks a gap.
    progress : callable, optional
        Is called with the number of samples read so far in the current pass.
    piece, pieces, loudest : int
        The excerpt has at most `pieces` stretches of `piece` samples, of which `loudest` are
        chosen for their level and the others are spread evenly.

    Raises
    ------
    InputError
        If real and complex samples are mixed, or if two passes differ in length.
    """

    def __init__(
        self,
        source: ChunkSource,
        progress: Progress = None,
        *,
        piece: int = _PIECE,
        pieces: int = _PIECES,
        loudest: int = LOUD_PIECES,
    ) -> None:
        self._source, self._progress = source, progress
        self._length: int | None = None
        self.cutter: SpanCutter | None = None
        self.excerpt = take_excerpt(lambda: self._read(piece), pieces, loudest)
        self.tally = self.cutter.tally if self.cutter else Tally()
        self.excerpt_is_whole = self.tally.finite - self.tally.silent <= piece * pieces

    def chunks(self, on_gap: Callable[[], None]) -> Iterator[np.ndarray]:
        """One pass over the samples as they came; see `read_chunks`."""
        length = 0
        for chunk in read_chunks(self._source, on_gap, self._progress):
            length += len(chunk)
            yield chunk
        if self._length not in (None, length):
            raise InputError("the source gave different samples when it was read a second time")
        self._length = length

    def spans(self) -> Iterator[Span]:
        """One pass over the usable samples. Each span is valid until the next."""
        return self.excerpt.pieces(SPAN) if self.excerpt_is_whole else self._read(SPAN)

    def shortened(self, length: int) -> Self:
        """About `length` of the samples, for a quick fit. The tally stays that of the whole."""
        short = copy.copy(self)
        short.excerpt, short.excerpt_is_whole = self.excerpt.excerpt(length), True
        return short

    def _read(self, length: int) -> Iterator[Span]:
        self.cutter = None
        for chunk in self.chunks(self._gap):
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
