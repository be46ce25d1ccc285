"""The expected value of the bursts: a Wiener filter that changes with each sample's variance."""

from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.gs.vector.simd import LANES, Memory, Vector, fma, lanewise, total
from gsstream.suppression.detector import ORDER, Detection, synthesis
from gsstream.suppression.history import History
from gsstream.suppression.vectors import (
    BIN_VECTORS,
    BINS,
    TAP_VECTORS,
    add_up,
    correlate,
    times_i,
    weighted_rows,
)

ACTING_GAIN = 0.9  # A sample with a higher gain is left exactly as it is; that costs 0.01 dB.
# Filters are made for variances in steps of 4, up to the precision of a float32, and interpolated.
_GRADES = 24
_MARGIN = BINS // 2  # samples on each side of a block that its filters reach
# The ringing of a burst is ended where a run of samples has this share of the weakest bin's power.
_RUN, _NEGLIGIBLE = 8, 1e-3


@dataclass
class Wiener:
    gains: History  # of the margin before the next block
    bursts: History  # the latest of them, which still ring

    @classmethod
    def start(cls) -> "Wiener":
        return cls(History.of(1, _MARGIN, fill=1), History.of(ORDER, dtype=np.complex64))

    def process(
        self, samples: np.ndarray, detection: Detection, gains: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bursts in each sample, and the steady power that is lost with them.

        `samples` has a row for each block of the detection, and one more on each side.
        """
        count, block = len(gains), samples.shape[1]
        before = self.gains.delay(gains[:, block - _MARGIN : block])
        gains = np.concatenate((before, gains[:, : block + _MARGIN]), axis=1)
        bursts, lost = np.zeros(ORDER + count * block, np.complex64), np.zeros(count * block, "f")
        bursts[:ORDER] = self.bursts.rows
        spectra = detection.ratio.astype(np.float32), detection.steady.astype(np.float32)
        scratch = (
            np.empty(block + 2 * BINS, np.complex64),
            np.empty(block + BINS, np.complex64),
            np.empty((_GRADES + 1, 2 * BINS + LANES), np.float32),
            np.empty(2 * BINS, np.float32),
            np.empty((_GRADES, block + BINS + 1), np.int32),
        )
        whiteners = detection.whitener
        rails = samples.view(np.float32), whiteners.view(np.float32), scratch[0].view(np.float32)
        _estimate(*rails, gains, *spectra, synthesis(True), bursts[ORDER:], lost, *scratch)
        _colour(bursts.view(np.float32), whiteners, _NEGLIGIBLE * spectra[1].min(axis=1))
        self.bursts.rows = bursts[-ORDER:].copy()
        return bursts[ORDER:], lost


@kernel()
def _estimate(
    rails: np.ndarray,
    whiteners: np.ndarray,
    white_rails: np.ndarray,
    gains: np.ndarray,
    ratios: np.ndarray,
    steady: np.ndarray,
    matrix: np.ndarray,
    bursts: np.ndarray,
    lost: np.ndarray,
    white: np.ndarray,
    found: np.ndarray,
    filters: np.ndarray,
    result: np.ndarray,
    members: np.ndarray,
) -> None:
    """The strongest samples go first, so that they do not leak into the estimates beside them."""
    count, length = gains.shape
    block = length - 2 * _MARGIN
    for row in range(count):
        grades = 0
        for grade in range(_GRADES):
            members[grade, length] = 0  # the number of samples of this grade
        for t in range(length):
            if gains[row, t] < ACTING_GAIN:
                exponent = int(np.float32(gains[row, t]).view(np.int32)) >> 23
                grade = min((126 - exponent) >> 1, _GRADES - 1)
                members[grade, members[grade, length]] = t
                members[grade, length] += 1
                grades = max(grades, grade + 1)
        if not grades:
            continue
        first = (row + 1) * block - BINS - ORDER
        correlate(white_rails, block + 2 * BINS, rails, first, whiteners, row, ORDER + 1)
        for grade in range(grades + 1):
            variance = np.float32((1 << 2 * grade) - 1)
            _design(filters, grade, variance, ratios, steady, row, matrix, result)
        for grade in range(grades - 1, -1, -1):
            for i in range(members[grade, length]):
                t = members[grade, i]
                _apply(
                    result,
                    white_rails,
                    t,
                    filters,
                    grade,
                    gains[row, t],
                    np.float32(1 << 2 * grade),
                )
                found[t] = complex(result[0], result[LANES])
                if _MARGIN <= t < _MARGIN + block:
                    bursts[row * block + t - _MARGIN] = found[t]
                    lost[row * block + t - _MARGIN] = result[2 * LANES]
            for i in range(members[grade, length]):
                white[members[grade, i] + _MARGIN] -= found[members[grade, i]]


@lanewise
def _design(
    filters: Memory,
    grade: Vector,
    variance: Vector,
    ratios: Memory,
    steady: Memory,
    row: Vector,
    matrix: Memory,
    room: Memory,
) -> None:
    """A row of `filters`: the conjugate taps, and then the steady power that they pass."""
    passed = []
    for part in range(BIN_VECTORS):
        odds = ratios[row * BIN_VECTORS + part] * variance
        room[part] = odds / (odds + 1)
        passed.append(room[part] * steady[row * BIN_VECTORS + part])
    filters = filters.after(grade * (2 * BINS + LANES))
    for part, taps in enumerate(weighted_rows([room], matrix, row.like(BINS))[0]):
        filters[part] = taps
    filters[TAP_VECTORS] = total(add_up(passed)) * (1 / BINS)


@lanewise
def _apply(
    result: Memory,
    rails: Memory,
    first: Vector,
    filters: Memory,
    grade: Vector,
    gain: Vector,
    variance: Vector,
) -> None:
    """Three rows of `result`: I and Q of the burst in one sample, and the steady power lost."""
    rails, filters = (
        rails.after(first.astype(np.int64) * 2),
        filters.after(grade * (2 * BINS + LANES)),
    )
    weight = (1 - gain * variance) * (4 / 3)  # linear in the gain, which is exact for flat spectra
    *taps, result[2] = (
        fma(filters[part + TAP_VECTORS + 1] - filters[part], weight, filters[part])
        for part in range(TAP_VECTORS + 1)
    )
    result[0] = total(add_up([rails[part] * tap for part, tap in enumerate(taps)]))
    result[1] = total(add_up([rails[part] * times_i(tap) for part, tap in enumerate(taps)]))


@kernel(fastmath=True)
def _colour(rails: np.ndarray, whiteners: np.ndarray, negligible: np.ndarray) -> None:
    """Undo the prediction filter in place, on I and Q in turn, after `ORDER` finished samples."""
    block = (len(rails) // 2 - ORDER) // len(whiteners)
    for row in range(len(whiteners)):
        for first in range(row * block, (row + 1) * block, _RUN):
            run, power = rails[2 * first : 2 * (first + ORDER + _RUN)], np.float32(0)
            for k in range(2 * (ORDER + _RUN)):
                power += run[k] * run[k]
            if power < negligible[row]:
                for k in range(2 * ORDER, 2 * (ORDER + _RUN)):
                    run[k] = 0
                continue
            for t in range(_RUN):
                i, q = run[2 * (t + ORDER)], run[2 * (t + ORDER) + 1]
                for k in range(ORDER):
                    tap, past = whiteners[row, k], np.uint64(2 * (t + k))
                    i -= tap.real * run[past] - tap.imag * run[past + np.uint64(1)]
                    q -= tap.real * run[past + np.uint64(1)] + tap.imag * run[past]
                run[2 * (t + ORDER)], run[2 * (t + ORDER) + 1] = i, q
