"""A part of a recording that fits in memory, however long the recording is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gsstream.estimation.result import Estimate
from gsstream.measure.samples import in_silence
from gsstream.plots.measures import as_row

MAX_SAMPLES = 1 << 20
STRETCHES = 16

Recording = Callable[[], Iterable[np.ndarray | None]]


@dataclass(frozen=True)
class Excerpt:
    """`samples` has NaN at gaps, between stretches, and for the samples that the fit left out."""

    samples: np.ndarray
    taken: int
    total: int


def take_excerpt(recording: Recording, estimate: Estimate, limit: int = MAX_SAMPLES) -> Excerpt:
    """All of a short recording, or stretches spread evenly over a long one, without the offset."""
    total = estimate.samples + estimate.skipped
    length = limit // STRETCHES
    period = max((total - length) // (STRETCHES - 1), length)
    wanted = [(0, limit)] if total <= limit else [(k * period, length) for k in range(STRETCHES)]
    pieces = _pick(recording(), wanted)
    x = as_row(np.concatenate([[np.nan] if p is None else p for p in pieces] or [[]]))
    if estimate.model is not None:
        x[in_silence(x)] = np.nan
    taken = sum(len(piece) for piece in pieces if piece is not None)
    return Excerpt(x - (estimate.offset or 0), taken, max(total, taken))


def _pick(
    buffers: Iterable[np.ndarray | None], wanted: list[tuple[int, int]]
) -> list[np.ndarray | None]:
    """Copies of the wanted stretches (first sample, length), with None at each break."""
    pieces: list[np.ndarray | None] = []
    position, follows = 0, -1
    for buffer in buffers:
        if buffer is None:
            follows = -1
            continue
        end = position + len(buffer)
        for first, length in wanted:
            start, stop = max(first, position), min(first + length, end)
            if start < stop:
                if pieces and start != follows:
                    pieces.append(None)
                pieces.append(np.array(buffer[start - position : stop - position]))
                follows = stop
        position = end
    return pieces
