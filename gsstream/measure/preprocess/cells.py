"""The offset and the levels of a recording along its length, in constant memory."""

from typing import NamedTuple

import numpy as np

BLOCK = 256  # samples: enough for a robust level, and too few for an offset to drift within them
PARTS = 32  # A recording is judged in this many parts, so a finding is placed to within 3 %.
_MOST_CELLS = 2048  # Neighbours merge beyond this, which leaves at least 32 cells in a part.


class Cells(NamedTuple):
    """A row for each cell, which is `size` consecutive usable samples."""

    size: int
    starts: np.ndarray  # the index of its first sample, among all the samples
    offsets: np.ndarray  # the mean between the quartiles, real or complex
    levels: np.ndarray  # in dB: of the bulk, of the peaks, and of the steps between samples

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each cell's bulk."""
        return 10 ** (self.levels[:, 0] / 20)


class CellRecorder:
    """Describes each block of samples, and averages the blocks into a bounded number of cells."""

    def __init__(self) -> None:
        self._rest, self._rest_indices = np.empty(0), np.empty(0, int)
        self._blocks = 0
        self._blocks_in_cell = 1
        self._sums = np.zeros((_MOST_CELLS, 5))  # the offset of each rail, then the three levels
        self._starts = np.zeros(_MOST_CELLS, int)

    def update(self, x: np.ndarray, indices: np.ndarray) -> None:
        """Take the next usable samples, and the index of each among all the samples."""
        x, indices = np.concatenate((self._rest, x)), np.concatenate((self._rest_indices, indices))
        count = len(x) // BLOCK
        self._rest, self._rest_indices = x[count * BLOCK :], indices[count * BLOCK :]
        if not count:
            return
        while self._blocks + count > _MOST_CELLS * self._blocks_in_cell:
            merged = self._sums[::2] + self._sums[1::2]
            self._sums = np.vstack((merged, np.zeros_like(merged)))
            self._starts = np.tile(self._starts[::2], 2)
            self._blocks_in_cell *= 2
        cells, places = np.divmod(self._blocks + np.arange(count), self._blocks_in_cell)
        np.add.at(self._sums, cells, _describe(x[: count * BLOCK].reshape(count, BLOCK)))
        self._starts[cells[places == 0]] = indices[: count * BLOCK : BLOCK][places == 0]
        self._blocks += count

    def cells(self) -> Cells:
        """The cells that are complete."""
        count = self._blocks // self._blocks_in_cell
        means = self._sums[:count] / self._blocks_in_cell
        offsets = means[:, 0] + 1j * means[:, 1] if np.iscomplexobj(self._rest) else means[:, 0]
        return Cells(BLOCK * self._blocks_in_cell, self._starts[:count], offsets, means[:, 2:])


def by_part(values: np.ndarray) -> list[np.ndarray]:
    """The rows of `values` in `PARTS` runs of nearly equal length."""
    return np.array_split(values, PARTS)


def median(values: np.ndarray) -> np.ndarray:
    """Of real values, or of each rail of complex ones, along the first axis."""
    real = np.median(values.real, axis=0)
    return real + 1j * np.median(values.imag, axis=0) if np.iscomplexobj(values) else real


def _describe(blocks: np.ndarray) -> np.ndarray:
    rails = (blocks.real, blocks.imag) if np.iscomplexobj(blocks) else (blocks,)
    offsets, sizes = np.zeros((len(blocks), 2)), np.zeros((len(blocks), 3))
    for number, rail in enumerate(rails):
        ordered = np.sort(rail, axis=1)
        # Means over eighths, unlike quantiles, do not jump with the steps of a coarse quantiser.
        eighths = ordered.reshape(len(blocks), 8, -1).mean(axis=2)
        offsets[:, number] = eighths[:, 2:6].mean(axis=1)
        # For Gaussian noise, this is the standard deviation to within 3 %.
        sizes[:, 0] += (eighths[:, 4:7] - eighths[:, 1:4]).mean(axis=1)
        sizes[:, 1] += ordered[:, -1] - ordered[:, 0]
        sizes[:, 2] += np.abs(np.diff(rail)).mean(axis=1)
    # A coarse quantiser can give the whole bulk one value. The mean step then stands in.
    sizes[:, 0] = np.where(sizes[:, 0] > 0, sizes[:, 0], sizes[:, 2])
    return np.hstack((offsets, 20 * np.log10(np.maximum(sizes / len(rails), 1e-300))))
