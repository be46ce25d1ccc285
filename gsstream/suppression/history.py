"""What the stages remember from one call to the next."""

from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel

# The stages are tuned for blocks of this many samples, and scale their constants for shorter ones.
USUAL_BLOCK = 256
CELLS = 8  # in a block: the steps in which the plain power of the stream is followed
# Samples over which the bursts' statistics are averaged: some hundred bursts at most sites.
MEMORY = 65_536
# The power that stands for digital silence. Its inverse square root still multiplies the largest
# sample without overflow in single precision.
SILENCE, LARGEST_SAMPLE = 1e-26, 1e12
FADED = 1e-200  # is added to a fading sum, or it would end in slow subnormal numbers


@dataclass
class History:
    """The latest rows of an array that grows.

    >>> history = History.of(2)
    >>> history.extend(np.float32([1, 2, 3])).tolist(), history.delay(np.float32([4])).tolist()
    ([0.0, 0.0, 1.0, 2.0, 3.0], [2.0])
    """

    rows: np.ndarray

    @classmethod
    def of(cls, *shape: int, fill: float = 0, dtype: type | np.dtype = np.float32) -> "History":
        return cls(np.full(shape, fill, dtype))

    def extend(self, new: np.ndarray) -> np.ndarray:
        """The remembered rows, and then the new ones."""
        joined = np.concatenate((self.rows, new))
        self.rows = joined[len(new) :].copy()
        return joined

    def delay(self, new: np.ndarray) -> np.ndarray:
        return self.extend(new)[: len(new)]


def runs(rows: np.ndarray, length: int, step: int = 1) -> np.ndarray:
    """A view of every `step`-th run of `length` contiguous rows, with the run on the second axis.

    NumPy's own sliding window takes longer to make than a short buffer takes to process.
    """
    shape = (len(rows) - length) // step + 1, length, *rows.shape[1:]
    return np.ndarray(shape, rows.dtype, rows, 0, (step * rows.strides[0], *rows.strides))


def cell_powers(blocks: np.ndarray) -> np.ndarray:
    """The energy in each cell of rows of complex64."""
    rails = blocks.view(np.float32).reshape(len(blocks) * CELLS, -1)
    return np.einsum("ij,ij->i", rails, rails)


@kernel()
def accumulate(rows: np.ndarray, sums: np.ndarray, kept: float) -> None:
    """Replace each row by the sum so far, of which the share `kept` is left after each row."""
    for row in range(rows.shape[0]):
        for column in range(rows.shape[1]):
            sums[column] = rows[row, column] = sums[column] * kept + rows[row, column] + FADED


@kernel(fastmath=True)
def median_of(values: np.ndarray, first: int, count: int) -> np.float32:
    """Of a few powers, by counting, which has no branch to mispredict."""
    median = np.float32(0)
    for i in range(count):
        value, above = values[np.uint64(first + i)], 0
        for j in range(count):
            above += values[np.uint64(first + j)] >= value
        median = max(median, value if 2 * above >= count else np.float32(0))
    return median
