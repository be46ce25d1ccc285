"""A stored array of numbers, as a variable whose channels can be read piece by piece."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import as_floats
from gsstream.formats.recording.binary import MAX_READ_BYTES

# Gives the stored values of (channel, first sample, count). Complex integers come as pairs.
Fetch = Callable[[int, int, int], np.ndarray]

_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"), ("i", "q"))  # of a complex number


@dataclass(frozen=True, eq=False)
class Variable:
    """A number, a vector, or a matrix whose longer axis is time."""

    name: str  # what lies within another is `outer.inner` or `outer/inner`
    length: int
    channels: int
    fetch: Fetch

    def floats(self, channel: int, start: int, count: int, *, scaled: bool = True) -> np.ndarray:
        """The values. Unless `scaled` is false, integers are fractions of their full scale."""
        stored = self.fetch(channel, start, count)
        values = as_floats(stored) if scaled else stored.astype(np.result_type(stored, float))
        if stored.ndim == 1:
            return values
        return np.ascontiguousarray(values).view(np.result_type(values, np.complex64))[:, 0]


def holds_samples(shape: Sequence[int]) -> bool:
    """Whether an array has at most two axes that are longer than one."""
    return sum(size > 1 for size in shape) <= 2


def time_axis(shape: Sequence[int]) -> tuple[int, int, int]:
    """Which axis is time (the longest), its length, and the number of channels."""
    if not all(shape):
        return 0, 0, 1
    if not holds_samples(shape):
        raise InputError(
            f"its array has shape {tuple(shape)}; samples need one dimension, or two for channels"
        )
    length = max(shape, default=1)
    return [*shape, 1].index(length), length, math.prod(shape) // length


def is_interleaved(shape: Sequence[int], fortran_order: bool) -> bool:
    """Whether the channels alternate in storage, and do not follow one another whole."""
    axis, _, channels = time_axis(shape)
    return channels == 1 or all(size == 1 for size in shape[:axis]) != fortran_order


def stored_array(
    file: IO[bytes], offset: int, dtype: np.dtype, shape: Sequence[int], fortran_order: bool
) -> Fetch:
    """Access to an array that lies in `file` from `offset`."""
    _, length, channels = time_axis(shape)
    return stored_channels(
        file, offset, dtype, length, channels, is_interleaved(shape, fortran_order)
    )


def stored_channels(
    file: IO[bytes], offset: int, dtype: np.dtype, length: int, channels: int, interleaved: bool
) -> Fetch:
    """Access to `channels` of `length` values each, which lie in `file` from `offset`."""
    width = channels if interleaved else 1
    frame = width * dtype.itemsize

    @functools.lru_cache(1)  # Each channel in turn asks for the same frames.
    def frames(first: int, count: int) -> np.ndarray:
        file.seek(offset + first * frame)
        content = file.read(count * frame)
        return np.frombuffer(content, dtype, len(content) // frame * width)

    def fetch(channel: int, start: int, count: int) -> np.ndarray:
        count = min(count, length - start, max(1, MAX_READ_BYTES // frame))
        if interleaved:
            return frames(start, count)[channel::width]
        return frames(channel * length + start, count)

    return fetch


def indexed_array(name: str, values: Any) -> Iterator[Variable]:
    """The variables in a NumPy array or an HDF5 dataset."""
    shape = values.shape
    if shape is None or not all(shape) or not holds_samples(shape):
        return
    axis, length, channels = time_axis(shape)

    @functools.lru_cache(1)  # Each channel in turn asks for the same rows.
    def rows(start: int, count: int) -> np.ndarray:
        return values[start : start + count].reshape(-1, channels)

    def fetch(channel: int, start: int, count: int) -> np.ndarray:
        if not shape:
            return np.reshape(values[()], 1)
        if axis == 0:
            most = max(1, MAX_READ_BYTES // (channels * values.dtype.itemsize))
            return rows(start, min(count, most))[:, channel]
        index: list[Any] = [channel if size > 1 else 0 for size in shape]
        index[axis] = slice(start, start + count)
        return values[tuple(index)]

    yield from numeric_parts(Variable(name, length, channels, fetch), values.dtype)


def numeric_parts(variable: Variable, dtype: np.dtype) -> Iterator[Variable]:
    """The variable if it holds numbers; if it holds records, each of their numeric fields."""
    if dtype.kind in "iufc":
        yield variable
    fields = [field for field in dtype.names or () if dtype[field].kind in "iufc"]
    prefix = variable.name and f"{variable.name}."
    # ITU-R SM.2117 has a record of I and Q for each channel, and may add the receiver's flags.
    if nested := [field for field in dtype.names or () if dtype[field].names]:
        for field in nested:
            yield from numeric_parts(_field(variable, prefix + field, [field]), dtype[field])
        fields = [field for field in fields if field != "BitField"]
    if tuple(field.lower() for field in fields) in _PARTS and dtype[fields[0]].kind != "c":
        yield _field(variable, variable.name, fields)
    else:
        yield from (_field(variable, prefix + field, [field]) for field in fields)


def _field(variable: Variable, name: str, fields: list[str]) -> Variable:
    def fetch(channel: int, start: int, count: int) -> np.ndarray:
        records = variable.fetch(channel, start, count)
        parts = [records[field] for field in fields]
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1)

    return Variable(name, variable.length, variable.channels, fetch)
