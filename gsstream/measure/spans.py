"""Cuts a stream into spans of usable samples, the same ones however the stream arrives.

A span is laid out for compiled loops over windows, which must not stop to look for NaN.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.levels import quantiser_values
from gsstream.measure.samples import SILENT_RUN
from gsstream.notices import Notice

SPAN = 65_536  # samples; long enough that the work on a span outweighs Python's overhead
HISTORY = 32  # samples; the longest window that any estimator looks at
# Levels are held within these bounds, so that their fourth powers neither vanish nor overflow.
_SMALLEST, LARGEST = 1e-60, 1e60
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
class Tally:
    """What became of the samples taken in."""

    finite: int = 0
    skipped: int = 0  # NaN or infinite
    silent: int = 0  # finite, but in a run of equal values
    run: int = 0  # equal values at the end of the stream

    def notices(self) -> list[Notice]:
        """Which samples were left out."""
        skipped = Notice("skipped_samples", f"{self.skipped} NaN or infinite samples were skipped")
        silent = Notice(
            "silence_left_out", f"{self.silent} samples of digital silence were left out"
        )
        return [skipped] * bool(self.skipped) + [silent] * bool(self.silent)


class SpanCutter:
    """Drops NaN, infinity and digital silence, and gathers the rest into spans."""

    def __init__(self, rails: int) -> None:
        self.tally = Tally()
        self.last = np.zeros(rails)  # the latest finite sample
        self._values = np.zeros((rails, HISTORY + SPAN))
        self._depths = np.zeros(SPAN, np.uint8)
        self._filled = 0
        self._depth = 0

    def feed(self, x: np.ndarray, length: int = SPAN) -> Iterator[Span]:
        """Take in `x`, and yield each span of `length` that it completes, valid until the next."""
        rails = len(self.last)
        flat = np.require(x, complex if rails == 2 else float, ("C", "W", "A")).view(np.float64)
        while len(flat):
            counts = np.array([self._filled, self._depth, self.tally.run, 0, 0])
            taken = _gather(flat, self._values, self._depths, self.last, counts, length)
            self._filled, self._depth, self.tally.run, skipped, silent = counts.tolist()
            self.tally.finite += taken - skipped
            self.tally.skipped += skipped
            self.tally.silent += silent
            flat = flat[taken * rails :]
            if self._filled >= length:
                yield self.pending()
                self._values[:, :HISTORY] = self._values[:, self._filled : self._filled + HISTORY]
                self._filled = 0

    def gap(self) -> None:
        self._depth = 0

    def pending(self) -> Span:
        """The span that is not complete yet."""
        return Span(self._values[:, : HISTORY + self._filled], self._depths[: self._filled])

    def get_state(self) -> dict[str, Any]:
        values, depths = self.pending()
        return {
            "values": values.copy(),
            "depths": depths.copy(),
            "depth": self._depth,
            "last": self.last.copy(),
            "tally": dataclasses.asdict(self.tally),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._filled, self._depth = len(state["depths"]), state["depth"]
        self._values[:, : HISTORY + self._filled] = state["values"]
        self._depths[: self._filled] = state["depths"]
        self.last[:] = state["last"]
        self.tally = Tally(**state["tally"])


@kernel()
def _gather(
    flat: np.ndarray,
    values: np.ndarray,
    depths: np.ndarray,
    last: np.ndarray,
    counts: np.ndarray,
    length: int,
) -> int:
    """Copy usable samples until `length` are held, and return how many samples were read."""
    rails, top = len(last), len(last) - 1
    filled, depth, run, skipped, silent = counts[0], counts[1], counts[2], 0, 0
    last_i, last_q = last[0], last[top]
    taken, total = 0, len(flat) // rails
    while taken < total and filled < length:
        i, q = flat[np.uint64(taken * rails)], flat[np.uint64(taken * rails + top)]
        taken += 1
        if not abs(i) + abs(q) < LARGEST:
            if not (math.isfinite(i) and math.isfinite(q)):
                skipped += 1
                depth = 0
                continue
            i, q = min(max(i, -LARGEST), LARGEST), min(max(q, -LARGEST), LARGEST)
        run = run * ((i == last_i) & (q == last_q)) + 1
        last_i, last_q = i, q
        if run >= SILENT_RUN:
            undone = min(SILENT_RUN - 1, filled) if run == SILENT_RUN else 0
            filled -= undone
            silent += undone + 1
            depth = 0
            continue
        depth = min(depth + 1, HISTORY)
        values[0, np.uint64(HISTORY + filled)] = i
        values[np.uint64(top), np.uint64(HISTORY + filled)] = q
        depths[np.uint64(filled)] = depth
        filled += 1
    last[0], last[top] = last_i, last_q
    counts[0], counts[1], counts[2], counts[3], counts[4] = filled, depth, run, skipped, silent
    return taken
