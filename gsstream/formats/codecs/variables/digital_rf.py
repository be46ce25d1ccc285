"""One file of a Digital RF recording: HDF5 that lists its gaps, or fills them with a mark."""

import bisect
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.variables.arrays import Variable, numeric_parts
from gsstream.formats.codecs.variables.reader import VariableSamples
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.source import InputFile
from gsstream.formats.recording.timing import Stretch, capture_fields, timed_segments
from gsstream.streams import DEFAULT_BUFFER

_DATA, _INDEX = "rf_data", "rf_data_index"
_SHORTEST_FILL = 32  # rows within a file; fewer at the lowest value may be a clipped impulse


def is_digital_rf(variables: Sequence[Variable]) -> bool:
    return {_DATA, _INDEX} <= {variable.name for variable in variables}


def read_digital_rf(source: InputFile, file: Any, variables: Sequence[Variable]) -> Samples:
    data, blocks = file[_DATA], file[_INDEX][()].tolist()  # a block's sample number, and its row
    ends = [row for _, row in blocks[1:]] + [len(data)]
    rows, starts, numbers = (
        [],
        [0],
        [],
    )  # of each stretch: in the dataset, among the samples, in time
    for (number, first), end in zip(blocks, ends, strict=True):
        filled = data.attrs.get("is_continuous")
        for low, high in _unfilled(data, first, end) if filled else [(first, end)]:
            rows.append(low)
            starts.append(starts[-1] + high - low)
            numbers.append(number + low - first)
    if not rows:
        raise InputError("it holds no samples, only the mark for missing ones")

    def fetch(channel: int, start: int, count: int) -> np.ndarray:
        stretch = bisect.bisect_right(starts, start) - 1
        row = rows[stretch] + start - starts[stretch]
        return data[row : row + min(count, starts[stretch + 1] - start), channel]

    signal = numeric_parts(Variable(_DATA, starts[-1], data.shape[1], fetch), data.dtype)
    settings = [variable for variable in variables if variable.length == 1]
    samples = VariableSamples(source, [*signal, *settings], "Digital RF file")
    if samples.rate:  # Samples are numbered from 1970.
        times = [number / Fraction(samples.rate) for number in numbers]
        stretches = (
            Stretch(start, time, capture_fields(time=time))
            for start, time in zip(starts, times, strict=False)
        )
        samples.segments = timed_segments(source.path, samples.rate, stretches)
        samples.has_exact_times = True
    return samples


def _unfilled(data: Any, first: int, end: int) -> Iterator[tuple[int, int]]:
    """The ranges of rows that hold samples."""
    mark = np.frombuffer(np.asarray(data.fillvalue, data.dtype).tobytes() * data.shape[1], "u1")
    edges, before = [], False
    for start in range(first, end, DEFAULT_BUFFER):
        piece = data[start : min(end, start + DEFAULT_BUFFER)]
        marked = np.all(piece.view("u1").reshape(len(piece), -1) == mark, axis=1)
        edges += (start + np.flatnonzero(np.diff(marked, prepend=before))).tolist()
        before = marked[-1]
    position = first
    for low, high in zip(edges[::2], [*edges[1::2], end], strict=False):
        if high - low >= _SHORTEST_FILL or low == first or high == end:
            if low > position:
                yield position, low
            position = high
    if position < end:
        yield position, end
