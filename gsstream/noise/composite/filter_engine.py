"""The engine of filtered noise, which works in whole blocks and can still change at any sample."""

import functools
import math
from dataclasses import dataclass, replace
from operator import is_
from typing import Any, NamedTuple, Protocol

import numpy as np

from gsstream.jit import kernel, precompile
from gsstream.noise.base import NoiseModel
from gsstream.noise.composite.convolution import Convolver
from gsstream.noise.composite.filter_design import MAX_TAPS
from gsstream.noise.composite.jobs import SerialJobs
from gsstream.noise.engine import Sampling, restored_array, restored_index
from gsstream.noise.model_engine import ModelEngine
from gsstream.noise.saturation import largest_rail, rails_of, saturated

# A batch covers this many requests, so that small ones never wait long, and large ones share the
# cost of Python.
_REQUESTS_IN_A_BATCH, _REQUESTS_FOR_A_THREAD = 4, 8
_SMALLEST_BATCH = 1 << 13
# With threads. The parts of a sum then need not keep step with each other or with the caller.
_BATCHES_AHEAD = 3
# No state is further from the start of its batch, nor has a longer tail.
_LONGEST = 1 << 20


class Design(NamedTuple):
    """What a filtering kind does to its source, in this order."""

    source: NoiseModel
    sampling: Sampling  # of the source
    mixing: np.ndarray | None  # a row of weights for each channel
    limit: float | None
    taps: list[np.ndarray]  # for each channel


class Filtering(Protocol):
    def design(self, sampling: Sampling) -> Design: ...


@dataclass(frozen=True)
class _Batch:
    """Finished samples from `start` on, and the state from which they can be made again."""

    start: int
    source_state: dict[str, Any]
    tails: np.ndarray
    samples: np.ndarray
    held: np.ndarray | None = None  # a mask of the samples that saturated, if any did

    @property
    def end(self) -> int:
        return self.start + len(self.samples)


class FilterEngine:
    """Runs its source ahead to the end of a block, and takes it back when the model changes.

    Blocks lie at fixed positions, counted afresh from each change, so rounding does not
    depend on buffer sizes. At a change, what the old filter has taken in rings out as it would
    have, and the new filter takes in the rest: there is neither a gap nor a step.
    """

    def __init__(self, model: Filtering, sampling: Sampling) -> None:
        # Threads are spent here, on whole batches, and not inside the source.
        self._threads, self._sampling = sampling.threads, replace(sampling, threads=1)
        self._model, design = model, model.design(self._sampling)
        precompile(f"from {Convolver.__module__} import warm_up; warm_up({sampling.dtype.name!r})")
        self._source = ModelEngine(design.source, design.sampling)
        self._tails = np.zeros((sampling.channels, 0))
        self._batch: _Batch | None = None
        self._ahead, self._planned = SerialJobs[_Batch](self._threads), 0  # and where they end
        self._spent = sampling.empty(0)  # Fresh memory for each batch would cost page faults.
        self._position = self._last_change = self._next_change = 0
        self._adopt(design)

    def _adopt(self, design: Design) -> None:
        self._design, length = design, max(map(len, design.taps))
        taps = [np.pad(own, (0, length - len(own))) for own in design.taps]
        self._convolver = Convolver(taps, self._sampling.dtype)
        missing = max(self._convolver.tail_size - self._tails.shape[1], 0)
        self._tails = np.pad(self._tails, ((0, 0), (0, missing)))

    def fill(self, out: np.ndarray, index: int) -> int:
        batch, position, end, overflows = self._batch, index, index + len(out), 0
        # A call that was interrupted may have gone past its start for good.
        if not batch or not batch.start <= index <= batch.start + _LONGEST:
            self._batch = batch = self._warm_up(index)
        while position < end:
            if position >= batch.end:
                self._batch, self._spent = self._after(batch, len(out)), batch.samples
                batch = self._batch
                continue
            span = slice(position - batch.start, min(end, batch.end) - batch.start)
            piece = batch.samples[span]
            out[position - index :][: len(piece)] = piece
            overflows += 0 if batch.held is None else int(batch.held[span].sum())
            position += len(piece)
        self._position = end
        return overflows

    def _warm_up(self, index: int) -> _Batch:
        """Give the filter a past. Its length is rounded, so that most responses see one source."""
        self._ahead.cancel()
        self._tails[:] = 0
        memory = max(map(len, self._design.taps)) - 1
        # Staggered, so that the parts of a sum do not all hold up the same small request.
        start = index - (self._sampling.seed % _SMALLEST_BATCH if memory else 0)
        first = index - math.ceil((index - start + memory) / MAX_TAPS) * MAX_TAPS
        if unheard := start - memory - first:
            self._source.fill(self._sampling.empty(unheard), first)
        self._compute(start - memory, self._sampling.empty(memory))
        return self._compute(start, self._sampling.empty(0))

    def _after(self, batch: _Batch, request: int) -> _Batch:
        if self._ahead.inherited:
            self._go_back(batch, batch.end)
        size = min(max(_REQUESTS_IN_A_BATCH * request, _SMALLEST_BATCH), self._sampling.piece)
        if self._ahead:
            batch = self._ahead.take()
        else:
            batch = self._compute(batch.end, self._room_for(batch.end, size))
            self._planned = batch.end
        if self._threads > 1 and request >= _SMALLEST_BATCH:
            size = min(_REQUESTS_FOR_A_THREAD * request, self._sampling.long_piece)
            while len(self._ahead) < _BATCHES_AHEAD:
                start, room = self._planned, self._room_for(self._planned, size)
                self._ahead.add(functools.partial(self._compute, start, room))
                self._planned += len(room)
        return batch

    def _room_for(self, start: int, size: int) -> np.ndarray:
        """For about `size` samples, in whole blocks."""
        block = self._convolver.block
        if self._next_change >= start:  # A change wastes the batch that it falls in.
            size = min(size, self._next_change - start)
        size = max(size // block, 1) * block
        spent, self._spent = self._spent, self._sampling.empty(0)
        fits = len(spent) == size and spent.flags.c_contiguous
        return spent if fits else self._sampling.empty(size)

    def _compute(self, start: int, samples: np.ndarray) -> _Batch:
        before = start, self._source.get_state(), self._tails.copy()
        count, design = len(samples), self._design
        if not count:
            return _Batch(*before, samples)
        overflowed = self._source.fill(samples, start) and design.limit is None
        held = saturated(samples) if overflowed else None
        channels = np.ascontiguousarray(samples.reshape(count, -1).T)
        if design.mixing is not None:
            channels = _mixed(channels, design.mixing)
        if design.limit is not None:
            _limit_magnitude(rails_of(channels), self._sampling.rails, design.limit)
        reached = self._convolver.apply(channels, self._tails)
        samples = channels.T.reshape(samples.shape)
        if reached:
            now_held = saturated(np.ascontiguousarray(samples))
            held = now_held if held is None else held | now_held
        return _Batch(*before, samples, held)

    def _go_back(self, batch: _Batch, position: int) -> None:
        """Leave the source and the tails as they are after the samples before `position`."""
        self._ahead.cancel()
        self._source.set_state(batch.source_state)
        self._tails = batch.tails.copy()
        self._compute(batch.start, self._sampling.empty(position - batch.start))

    def set_model(self, model: Filtering) -> None:
        if model == self._model:
            return
        design = model.design(self._sampling)
        if self._batch:
            self._go_back(self._batch, self._position)
        if design.sampling == self._source.sampling:
            self._source.set_model(design.source)
        else:
            self._source = ModelEngine(design.source, design.sampling)
        self._model = model
        if all(map(is_, design.taps, self._design.taps)):
            self._design = design  # Only the source or the limit has changed.
        else:
            self._adopt(design)
        # A ramp changes it at even steps.
        self._next_change = 2 * self._position - self._last_change + 1
        self._last_change = self._position
        self._batch = self._batch and self._compute(self._position, self._sampling.empty(0))

    def get_state(self) -> dict[str, Any]:
        if not (batch := self._batch):
            return {"start": None, "source": self._source.get_state()}
        return {
            "start": batch.start,
            "position": self._position,
            "source": batch.source_state,
            "tails": batch.tails.copy(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._ahead.cancel()
        self._source.set_state(state["source"])
        self._batch, self._tails = None, np.zeros_like(self._tails)
        if state["start"] is not None:
            start, self._position = map(restored_index, (state["start"], state["position"]))
            tails = restored_array(state["tails"], np.float64, (self._sampling.channels, None))
            fits = self._convolver.tail_size <= tails.shape[1] <= _LONGEST
            if not fits or not 0 <= self._position - start <= _LONGEST:
                raise ValueError("its memory is not that of this filter")
            self._tails = tails
            self._batch = self._compute(start, self._sampling.empty(0))


def _mixed(channels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    mixed, shape = np.empty_like(channels), (len(channels), -1)
    values, sums = rails_of(channels).reshape(shape), rails_of(mixed).reshape(shape)
    _mix(values, weights, sums, largest_rail(channels.dtype))
    return mixed


@kernel()
def _mix(values: np.ndarray, weights: np.ndarray, out: np.ndarray, largest: float) -> None:
    """A matrix product that, unlike that of BLAS, rounds alike however many samples there are."""
    total = np.empty(values.shape[1])
    for row in range(len(weights)):
        total[:] = 0
        for column in range(len(weights)):
            weight = weights[row, column]
            if weight:
                for i in range(len(total)):
                    total[i] += weight * values[column, i]
        for i in range(len(total)):
            out[row, i] = min(max(total[i], -largest), largest)


@kernel()
def _limit_magnitude(values: np.ndarray, rails: int, limit: float) -> None:
    if rails == 1:
        for i in range(len(values)):
            values[i] = min(max(values[i], -limit), limit)
        return
    # Most blocks have no rail near the limit, and this test vectorises.
    near = False
    for i in range(len(values)):
        near |= abs(values[i]) > limit / 2**0.5
    for i in range(len(values) // 2 if near else 0):
        real, imag = np.float64(values[2 * i]), np.float64(values[2 * i + 1])
        if real * real + imag * imag > limit * limit:
            factor = limit / math.hypot(real, imag)
            values[2 * i], values[2 * i + 1] = real * factor, imag * factor
