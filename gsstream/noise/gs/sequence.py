"""Optimal detection of BPSK in GS noise, which is Markov of order p - 1 and so has a trellis."""

import math

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.correlation import whitener
from gsstream.noise.gs.arrays import as_samples, rails
from gsstream.noise.gs.parameters import GSParameters
from gsstream.noise.gs.student import student_logpdf
from gsstream.validation import positive_number

# The time and memory of the Viterbi algorithm double with each symbol: this is 1,024 states.
MAX_MEMORY_SYMBOLS = 10
_MOST_NODES = 2**27  # symbols times states; the ratios keep a float64 for each
_LARGEST_SAMPLE = 1e100  # Its square over the least scale is still finite.

# The whitening matrix, the log densities at zero, α, 1 over twice the background, and the rails.
_Law = tuple[np.ndarray, np.ndarray, float, float, int]


def memory_in_symbols(model: GSParameters, samples_per_symbol: int) -> int:
    """How many earlier symbols the last p - 1 samples reach into. The trellis has 2^that states."""
    symbols = math.ceil((model.order - 1) / samples_per_symbol)
    if symbols > MAX_MEMORY_SYMBOLS:
        raise InputError(
            f"the sequence detector remembers at most {MAX_MEMORY_SYMBOLS} symbols, and order "
            f"{model.order} at samples_per_symbol = {samples_per_symbol} needs {symbols}"
        )
    return symbols


def detect_sequence(model: GSParameters, received: ArrayLike, amplitude: float) -> np.ndarray:
    return _viterbi(*_trellis(model, received, amplitude))


def log_likelihood_ratios(model: GSParameters, received: ArrayLike, amplitude: float) -> np.ndarray:
    return _bcjr(*_trellis(model, received, amplitude))


def _trellis(
    model: GSParameters, received: ArrayLike, amplitude: float
) -> tuple[np.ndarray, float, int, _Law]:
    x = as_samples("received", received)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not x.shape[1]:
        raise InputError(f"received must have a row of samples for each symbol, not {x.shape}")
    amplitude = positive_number("amplitude", amplitude)
    if not np.abs(x).max(initial=amplitude) < _LARGEST_SAMPLE:
        raise InputError(f"received and amplitude must be finite, and under {_LARGEST_SAMPLE:g}")
    memory = max(memory_in_symbols(model, x.shape[1]), 1)
    if len(x) << memory > _MOST_NODES:
        raise InputError(f"give at most {_MOST_NODES >> memory:,} symbols at once, not {len(x):,}")
    whiten = whitener(model.correlation) / (math.sqrt(2) * model.gamma_s)
    constants = _log_constants(model, whiten, rails(x))
    law = whiten, constants, model.alpha, 0.5 / model.background_power, rails(x)
    return np.array(x, order="C"), amplitude, memory, law


def _log_constants(model: GSParameters, whiten: np.ndarray, rails: int) -> np.ndarray:
    """For windows of 0 to p samples: the weighted Gaussian and Student log densities at zero."""
    sizes = rails * np.arange(model.order + 1)
    gaussian = -sizes / 2 * math.log(2 * math.pi * model.background_power)
    student = np.array([student_logpdf(np.array(-np.inf), model.alpha, n) for n in sizes.tolist()])
    student[1:] += rails * np.cumsum(np.log(np.diag(whiten)))
    with np.errstate(divide="ignore"):
        return np.stack([gaussian + np.log(model.rho), student + np.log1p(-model.rho)], axis=1)


@kernel()
def _log_density(law: _Law, size: int, energy: float, distance: float) -> float:
    _, constants, alpha, precision, rails = law
    gaussian = constants[size, 0] - precision * energy
    student = constants[size, 1] - (alpha + rails * size) / 2 * math.log1p(distance / alpha)
    return np.logaddexp(gaussian, student)


@kernel()
def _log_conditional(law: _Law, noise: np.ndarray, first: int, size: int) -> float:
    """The log density of the last of `size` samples from `first` on, given the others."""
    whiten = law[0]
    energy = distance = past = 0.0
    for row in range(size):
        if row == size - 1:
            past = _log_density(law, row, energy, distance)
        white = 0 * noise[first]
        for column in range(row + 1):
            white += whiten[row, column] * noise[first + column]
        energy += (noise[first + row] * np.conj(noise[first + row])).real
        distance += (white * np.conj(white)).real
    return _log_density(law, size, energy, distance) - past


@kernel()
def _branch_metric(
    received: np.ndarray, symbol: int, branch: int, amplitude: float, law: _Law, noise: np.ndarray
) -> float:
    """The log likelihood of one symbol's samples. Bit k of `branch` is the symbol k back."""
    width, order = received.shape[1], len(law[0])
    earlier = min(order - 1, symbol * width)
    for index in range(earlier + width):
        row, column = divmod(symbol * width - earlier + index, width)
        sign = 2 * (branch >> (symbol - row) & 1) - 1
        noise[index] = received[row, column] - amplitude * sign
    metric = 0.0
    for end in range(earlier + 1, earlier + width + 1):
        size = min(order, end)
        metric += _log_conditional(law, noise, end - size, size)
    return metric


@kernel()
def _viterbi(received: np.ndarray, amplitude: float, memory: int, law: _Law) -> np.ndarray:
    count, states = len(received), 1 << memory
    noise = np.empty(len(law[0]) + received.shape[1], received.dtype)
    oldest_bit = np.empty((count, states), np.uint8)
    scores, following = np.zeros(states), np.empty(states)
    for symbol in range(count):
        for state in range(states):
            for oldest in range(2):
                branch = state | oldest << memory
                score = scores[branch >> 1]
                score += _branch_metric(received, symbol, branch, amplitude, law, noise)
                if oldest == 0 or score > following[state]:
                    following[state], oldest_bit[symbol, state] = score, oldest
        scores, following = following, scores
    state = int(scores.argmax())
    symbols = np.empty(count, np.int8)
    for symbol in range(count - 1, -1, -1):
        symbols[symbol] = 2 * (state & 1) - 1
        state = (state | states * oldest_bit[symbol, state]) >> 1
    return symbols


@kernel()
def _bcjr(received: np.ndarray, amplitude: float, memory: int, law: _Law) -> np.ndarray:
    count, states = len(received), 1 << memory
    noise = np.empty(len(law[0]) + received.shape[1], received.dtype)
    forward = np.full((count + 1, states), -np.inf)
    forward[0] = 0
    for symbol in range(count):
        for branch in range(2 * states):
            score = forward[symbol, branch >> 1]
            score += _branch_metric(received, symbol, branch, amplitude, law, noise)
            state = branch & (states - 1)
            forward[symbol + 1, state] = np.logaddexp(forward[symbol + 1, state], score)
        forward[symbol + 1] -= forward[symbol + 1].max()
    ratios, backward = np.empty(count), np.zeros(states)
    for symbol in range(count - 1, -1, -1):
        sums, earlier = np.full(2, -np.inf), np.full(states, -np.inf)
        for branch in range(2 * states):
            score = backward[branch & (states - 1)]
            score += _branch_metric(received, symbol, branch, amplitude, law, noise)
            earlier[branch >> 1] = np.logaddexp(earlier[branch >> 1], score)
            sums[branch & 1] = np.logaddexp(sums[branch & 1], forward[symbol, branch >> 1] + score)
        ratios[symbol], backward = sums[1] - sums[0], earlier - earlier.max()
    return ratios
