"""Cuts a stream into spans of usable samples, the same ones however the stream arrives.

A span is laid out for compiled loops over windows, which must not stop to look for NaN.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.levels import quantiser_values

SPAN = 65_536  # samples; long enough that the work on a span outweighs Python's overhead
HISTORY = 32  # samples; the longest window that any estimator looks at
_SMALLEST = 1e-60  # Levels are held above this, so that their fourth powers do not vanish.
# An excerpt is spread over this many pieces. A quarter of them are the loudest ones, since pieces
# spread evenly may miss every burst.
EXCERPT_PIECES, LOUD_PIECES = 16, 4


class Span(NamedTuple):
    """Samples with a row for each rail, after `HISTORY` columns of the ones before them.

    `depth` has one entry for each sample past the history: the length of the longest window that
    ends there and crosses no gap, up to `HISTORY`. A depth of 0 marks mere context.
    """

    values: np.ndarray
    depth: np.ndarray

    @property
    def rails(self) -> int:
        return len(self.values)

    @property
    def samples(self) -> np.ndarray:
        return self.values[:, HISTORY:]

    def windows(self, order: int) -> int:
        return int(np.count_nonzero(self.depth >= order))

    def centred(self, offset: np.ndarray) -> "Span":
        return Span(self.values - offset[:, None], self.depth)

    def pieces(self, length: int) -> Iterator["Span"]:
        for start in range(0, len(self.depth), length):
            stop = start + length
            yield Span(self.values[:, start : stop + HISTORY], self.depth[start:stop])

    def excerpt(self, length: int, loudest: int = LOUD_PIECES) -> "Span":
        """About `length` of the samples; see `take_excerpt`."""
        if len(self.depth) <= length:
            return self
        return take_excerpt(lambda: self.pieces(length // EXCERPT_PIECES), EXCERPT_PIECES, loudest)

    def to_array(self) -> np.ndarray:
        """The samples as one real or complex array, with a NaN at each gap."""
        x = self.samples[0] + 1j * self.samples[1] if self.rails == 2 else self.samples[0]
        kept = self.depth > 0
        starts_run = (self.depth == 1) | np.append(True, ~kept)[:-1]
        return np.insert(x[kept], np.flatnonzero(starts_run[kept])[1:], np.nan)

    def median_and_floor(self) -> tuple[np.ndarray, float]:
        """Each rail's median, and the least scale worth fitting: that of the rounding error."""
        median = np.median(self.samples[:, self.depth > 0], axis=1)
        steps = np.diff(quantiser_values(self.samples[0])[0])
        # Rounding has a variance of step² / 12, and a scale γ stands for a variance of 2γ².
        rounding = steps.min() / math.sqrt(24) if len(steps) else 0.0
        return median, max(rounding, 1e-6 * self.centred(median).spread(), _SMALLEST)

    def spread(self) -> float:
        """The median size of the centred samples that are not zero."""
        sizes = np.abs(self.samples[:, :: 1 + 2 * (len(self.depth) // 4096)])
        return max(float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0, _SMALLEST)


def join(spans: Sequence[Span]) -> Span:
    """Spans that follow one another in the stream, as one."""
    values = [spans[0].values[:, :HISTORY], *(span.samples for span in spans)]
    return Span(np.hstack(values), np.concatenate([span.depth for span in spans]))


def take_excerpt(read: Callable[[], Iterable[Span]], count: int, loudest: int) -> Span:
    """At most `count` of the pieces that `read()` gives: the `loudest` few, and others evenly.

    The pieces are read twice. One that does not follow the last brings its history as context.
    """
    swings = np.fromiter((np.ptp(piece.samples, axis=1).max() for piece in read()), float)
    even = np.linspace(0, len(swings) - 1, count - loudest).astype(int)
    chosen = list(dict.fromkeys([*even, *np.argsort(-swings, kind="stable")[:count]]))[:count]
    values, depths = [], []
    for index, piece in enumerate(read()):
        if index in chosen:
            context = 0 if index - 1 in chosen else HISTORY
            values.append(piece.values[:, HISTORY - context :].copy())
            depths.append(np.pad(piece.depth, (context, 0)))
    if not values:
        return Span(np.zeros((1, HISTORY)), np.zeros(0, np.uint8))
    return Span(np.hstack(values), np.concatenate(depths)[HISTORY:])


def as_number(rails: np.ndarray) -> float | complex:
    return complex(*rails) if len(rails) == 2 else float(rails[0])


@dataclass
class SpanCutter:
    """Gathers cleaned samples into spans, without the NaN that mark their gaps."""

    values: np.ndarray
    depths: np.ndarray
    filled: int = 0
    depth: int = 0

    @classmethod
    def empty(cls, rails: int) -> Self:
        return cls(np.zeros((rails, HISTORY + SPAN)), np.zeros(SPAN, np.uint8))

    def feed(self, x: np.ndarray, length: int = SPAN) -> Iterator[Span]:
        """Take in `x`, and yield each span of `length` that it completes, valid until the next."""
        rails = len(self.values)
        flat = np.require(x, complex if rails == 2 else float, ("C", "W", "A")).view(np.float64)
        while len(flat):
            taken, self.filled, self.depth = _gather(
                flat, self.values, self.depths, self.filled, self.depth, length
            )
            flat = flat[taken * rails :]
            if self.filled >= length:
                yield self.pending()
                self.values[:, :HISTORY] = self.values[:, self.filled : self.filled + HISTORY]
                self.filled = 0

    def gap(self) -> None:
        self.depth = 0

    def pending(self) -> Span:
        """The span that is not complete yet."""
        return Span(self.values[:, : HISTORY + self.filled], self.depths[: self.filled])

    def stored(self) -> "SpanCutter":
        """Without what is left of the last span."""
        stored, (values, depths) = self.empty(len(self.values)), self.pending()
        stored.values[:, : values.shape[1]], stored.depths[: self.filled] = values, depths
        stored.filled, stored.depth = self.filled, self.depth
        return stored


@kernel()
def _gather(
    flat: np.ndarray, values: np.ndarray, depths: np.ndarray, filled: int, depth: int, length: int
) -> tuple[int, int, int]:
    """Copy samples until `length` are held. Return how many were read, and the new counts."""
    rails, top = len(values), len(values) - 1
    taken, total = 0, len(flat) // rails
    while taken < total and filled < length:
        i, q = flat[np.uint64(taken * rails)], flat[np.uint64(taken * rails + top)]
        taken += 1
        if i != i:
            depth = 0
            continue
        depth = min(depth + 1, HISTORY)
        values[0, np.uint64(HISTORY + filled)] = i
        values[np.uint64(top), np.uint64(HISTORY + filled)] = q
        depths[np.uint64(filled)] = depth
        filled += 1
    return taken, filled, depth
