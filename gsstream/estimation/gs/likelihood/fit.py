"""Maximum likelihood over a whole recording, in passes that each need bounded memory."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gsstream.errors import InputError
from gsstream.estimation.gs.likelihood.newton import Data
from gsstream.estimation.gs.likelihood.orders import profile
from gsstream.estimation.gs.likelihood.selection import (
    best_fit,
    climb_orders,
    fit_from,
    highest_order,
)
from gsstream.estimation.gs.parameters import (
    check_order,
    correlation_of,
    feasible,
    free_parameters,
    from_model,
)
from gsstream.estimation.gs.report import describe, no_estimate
from gsstream.estimation.gs.spans import SPAN, Span, SpanCutter, Tally, as_stream_samples, join
from gsstream.estimation.gs.summary import Summary
from gsstream.estimation.result import Estimate
from gsstream.noise.gs.model import GSModel

Source = Callable[[], Iterable[np.ndarray | None]]
Progress = Callable[[int], None] | None

_PIECE = 4096
_MOST_PIECES = 64
_LOUD_PIECES = 4


class Recording:
    """A source of chunks, read once to count its samples and to keep an excerpt of them."""

    def __init__(self, source: Source, progress: Progress = None) -> None:
        self._source, self._progress = source, progress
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
        self.excerpt = join(pieces) if pieces else None
        self._whole = stride == 1

    def refusal(self, order: int | None, method: str) -> Estimate | None:
        """The statement for silence, a constant or too few samples; None if there can be a fit."""
        if self.excerpt and highest_order(self.excerpt) >= (order or 1):
            return None
        return no_estimate(self.cutter, order, method)

    def contents(self) -> tuple[Span, Tally]:
        """The excerpt and the counts of a recording that was not refused."""
        assert self.excerpt
        assert self.cutter
        return self.excerpt, self.cutter.tally

    def data(self, offset: np.ndarray, floor: float, hold_scalars: bool = False) -> Data:
        def spans() -> Iterator[Span]:
            raw = self.excerpt.pieces(SPAN) if self._whole and self.excerpt else self._read(SPAN)
            return (span.centred(offset) for span in raw)

        return Data(spans, len(offset), floor, hold_scalars)

    def _read(self, length: int) -> Iterator[Span]:
        cutter, count = None, 0
        for chunk in self._source():
            if chunk is None:
                if cutter:
                    cutter.gap()
                continue
            samples = as_stream_samples(chunk)
            if not len(samples):
                continue
            rails = 1 + np.iscomplexobj(samples)
            self.cutter = cutter = cutter or SpanCutter(rails)
            if rails != len(cutter.last):
                raise InputError("real and complex samples cannot be mixed in one recording")
            for start in range(0, len(samples), SPAN):
                part = samples[start : start + SPAN]
                yield from cutter.feed(part, length)
                count += len(part)
                if self._progress:
                    self._progress(count)
        if cutter and len(cutter.pending().depth):
            yield cutter.pending()


def fit_ml(source: Source, order: int | None = None, *, progress: Progress = None) -> Estimate:
    """Maximise the sequence likelihood of all the samples that `source()` yields.

    `source` is called once for each pass, and None among its chunks marks a gap.
    """
    order = check_order(order)
    recording = Recording(source, progress)
    if refusal := recording.refusal(order, "ml"):
        return refusal
    excerpt, tally = recording.contents()
    fit, offset, _ = best_fit(excerpt, order, whole=recording.data)
    summary = Summary.of_maximum(fit.theta, fit.at, free_parameters(fit.theta))
    return describe(summary, offset, tally, "ml")


def fit_correlation(
    source: Source, model: GSModel, order: int | None = None, *, progress: Progress = None
) -> Estimate:
    """Maximise the likelihood over R alone, holding the α, γg, γs and ρ of `model`.

    The search starts from the R of `model`. With `order` None, the order is chosen too.
    """
    order = check_order(order)
    recording = Recording(source, progress)
    if refusal := recording.refusal(order, "ml"):
        return refusal
    excerpt, tally = recording.contents()
    offset, _ = excerpt.median_and_floor()
    data = recording.data(offset, min(model.gamma_g, model.gamma_s), hold_scalars=True)
    theta, highest = feasible(from_model(model)), order or highest_order(excerpt)
    start = profile([excerpt.centred(offset)], theta, max(order or 1, model.order))
    fit = fit_from(data, start.model(order or min(model.order, highest)), highest)
    if order is None:
        fit = climb_orders(data, fit, highest)
    summary = Summary.of_maximum(fit.theta, fit.at, data.free(fit.theta))
    fitted = model.replace(correlation=correlation_of(fit.theta).tolist())
    return dataclasses.replace(describe(summary, offset, tally, "ml"), model=fitted)
