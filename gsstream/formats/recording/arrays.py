"""Samples in a stored array of one or two dimensions, as NumPy and MATLAB save them."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import MAX_READ_BYTES
from gsstream.formats.recording.channels import choose_channels
from gsstream.formats.recording.reading import Samples
from gsstream.streams import ReadOptions

logger = logging.getLogger(__name__)

# Gives the stored values of (channel, first sample, count).
Fetch = Callable[[int, int, int], np.ndarray]


def time_axis(shape: Sequence[int]) -> tuple[int, int, int]:
    """Which axis is time (the longest), its length, and the number of channels."""
    if not all(shape):
        return 0, 0, 1
    if not shape or sum(size > 1 for size in shape) > 2:
        raise InputError(
            f"its array has shape {tuple(shape)}; samples need one dimension, or two for channels"
        )
    axis = max(range(len(shape)), key=lambda axis: shape[axis])
    return axis, shape[axis], max([1, *shape[:axis], *shape[axis + 1 :]])


def is_interleaved(shape: Sequence[int], fortran_order: bool) -> bool:
    """Whether the channels alternate in storage, and do not follow one another whole."""
    axis, _, channels = time_axis(shape)
    return channels == 1 or all(size == 1 for size in shape[:axis]) != fortran_order


def stored_array(
    file: IO[bytes], offset: int, dtype: np.dtype, shape: Sequence[int], fortran_order: bool
) -> Fetch:
    """Access to an array that lies in `file` from `offset`."""
    _, length, channels = time_axis(shape)
    interleaved = is_interleaved(shape, fortran_order)
    width = channels if interleaved else 1
    frame = width * dtype.itemsize

    def fetch(channel: int, start: int, count: int) -> np.ndarray:
        file.seek(offset + (start if interleaved else channel * length + start) * frame)
        content = file.read(min(count, length - start, MAX_READ_BYTES // (8 * width)) * frame)
        values = np.frombuffer(content, dtype, len(content) // frame * width)
        return values[channel::width] if interleaved else values

    return fetch


class ArraySamples(Samples):
    def __init__(
        self,
        path: Path,
        dtype: np.dtype,
        length: int,
        channels: int | Sequence[str],
        fetch: Fetch,
        options: ReadOptions,
    ) -> None:
        if dtype.kind not in "iufc":
            raise InputError(f"its array holds {str(dtype)[:80]}, not numbers")
        self.length, self._fetch = length, fetch
        self._chosen = choose_channels(path, channels, options, is_complex=dtype.kind == "c")
        self.channels = self._chosen.channels
        self._datatype = datatype = Datatype.of(dtype)
        if datatype:
            self.format = self._chosen.format(datatype)
        elif dtype.kind in "iu":
            logger.warning("%s: 64-bit integers have no full scale; reading them unscaled", path)

    def read(self, start: int, count: int) -> np.ndarray:
        rails = [self._fetch(channel, start, count) for channel in self._chosen.stored]
        return self._chosen.join([self._to_floats(rail) for rail in rails])

    def _to_floats(self, stored: np.ndarray) -> np.ndarray:
        if self._datatype:
            return self._datatype.decode(np.ascontiguousarray(stored).view("u1"))
        return stored.astype(np.complex128 if stored.dtype.kind == "c" else np.float64)
