"""A recording of any length, read in passes that each need bounded memory."""

import copy
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Self

import numpy as np

from gsstream.errors import InputError
from gsstream.measure.cleaning import Cleaner, Tally
from gsstream.measure.samples import as_stream_samples
from gsstream.measure.spans import LOUD_PIECES, SPAN, Span, SpanCutter, take_excerpt

ChunkSource = Callable[[], Iterable[np.ndarray | None]]
Progress = Callable[[int], None] | None

# The excerpt that a fit keeps in memory: pieces that each hold whole bursts, 2 MB a rail in all.
_PIECE, _PIECES = 4096, 68


def read_chunks(source: ChunkSource, progress: Progress = None) -> Iterator[np.ndarray | None]:
    """One pass over `source`, in chunks of bounded size, with None at each gap."""
    count = 0
    for chunk in source():
        if chunk is None:
            yield None
            continue
        samples = as_stream_samples(chunk)
        for start in range(0, len(samples), SPAN):
            yield (part := samples[start : start + SPAN])
            count += len(part)
            if progress:
                progress(count)


class CleanedSource:
    """Reads a source in passes, with NaN for each sample that is not usable.

    `tally` and `gaps` are those of the latest whole pass.
    """

    def __init__(self, source: ChunkSource) -> None:
        self._source, self._length = source, -1
        self.tally, self.gaps = Tally(), 0

    def __call__(self, progress: Progress = None) -> Iterator[np.ndarray | None]:
        """Copies in double precision, none of them empty, with one None for each gap."""
        cleaner, gaps, is_broken = Cleaner(), 0, False
        for chunk in chain(read_chunks(self._source, progress), [None]):
            if chunk is not None and is_broken:
                gaps += cleaner.tally.finite > 0
                yield None
            is_broken = chunk is None
            if len(x := (cleaner.flush() if chunk is None else cleaner.feed(chunk)).samples):
                yield x
        if self._length not in (-1, length := cleaner.tally.finite + cleaner.tally.skipped):
            raise InputError("the source gave different samples when it was read a second time")
        self._length, self.tally, self.gaps = length, cleaner.tally, gaps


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
        self._source, self._progress = CleanedSource(source), progress
        self.excerpt = take_excerpt(lambda: self._read(piece), pieces, loudest)
        self.tally = self._source.tally
        self.excerpt_is_whole = self.tally.finite - self.tally.silent <= piece * pieces

    def chunks(self) -> Iterator[np.ndarray | None]:
        """One pass over the samples, as `CleanedSource` gives them."""
        return self._source(self._progress)

    def spans(self) -> Iterator[Span]:
        """One pass over the usable samples. Each span is valid until the next."""
        return self.excerpt.pieces(SPAN) if self.excerpt_is_whole else self._read(SPAN)

    def shortened(self, length: int) -> Self:
        """About `length` of the samples, for a quick fit. The tally stays that of the whole."""
        short = copy.copy(self)
        short.excerpt, short.excerpt_is_whole = self.excerpt.excerpt(length), True
        return short

    def _read(self, length: int) -> Iterator[Span]:
        cutter = None
        for chunk in self.chunks():
            if chunk is not None:
                cutter = cutter or SpanCutter.empty(1 + np.iscomplexobj(chunk))
                yield from cutter.feed(chunk, length)
            elif cutter:
                cutter.gap()
        if cutter and cutter.filled:
            yield cutter.pending()
