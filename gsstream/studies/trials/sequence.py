"""Maximum-likelihood detection of a BPSK sequence in GS noise."""

import math

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.correlation import whitener
from gsstream.noise.gs.model import GSModel
from gsstream.noise.gs.student import student_logpdf

# The time and memory of the Viterbi algorithm double with each symbol: this is 1,024 states.
MAX_MEMORY_SYMBOLS = 10


def memory_in_symbols(model: GSModel, samples_per_symbol: int) -> int:
    """How many earlier symbols the last p - 1 samples reach into. The trellis has 2^that states."""
    symbols = math.ceil((model.order - 1) / samples_per_symbol)
    if symbols > MAX_MEMORY_SYMBOLS:
        raise InputError(
            f"the 'sequence' receiver remembers at most {MAX_MEMORY_SYMBOLS} symbols, and order "
            f"{model.order} at samples_per_symbol = {samples_per_symbol} needs {symbols}"
        )
    return symbols


def detect_sequence(received: np.ndarray, amplitude: float, model: GSModel) -> np.ndarray:
    """The symbols s = ±1 that maximise `model.log_likelihood(received - amplitude * s)`.

    `received` has one row of samples for each symbol. The noise is Markov of order p - 1, so the
    Viterbi algorithm finds the exact maximum. A step of 30 in the noise does not fool it:

    >>> model = GSModel(alpha=1.2, gamma_g=0.1, gamma_s=1, rho=0.5, correlation=[1, 0.99])
    >>> detect_sequence(np.array([[1.0], [-1.0], [-1.0], [1.0]]) * 5 + 30, 5, model).tolist()
    [1, -1, -1, 1]
    """
    whiten = whitener(model.correlation) / (math.sqrt(2) * model.gamma_s)
    memory = max(memory_in_symbols(model, received.shape[1]), 1)
    law = (whiten, _log_constants(model, whiten), model.alpha, 0.5 / model.background_power)
    return _viterbi(np.ascontiguousarray(received, dtype=float), float(amplitude), memory, law)


def _log_constants(model: GSModel, whiten: np.ndarray) -> np.ndarray:
    """For windows of 0 to p samples: the weighted Gaussian and Student log densities at zero."""
    sizes = np.arange(model.order + 1)
    gaussian = -sizes / 2 * math.log(2 * math.pi * model.background_power)
    student = np.array([student_logpdf(np.array(-np.inf), model.alpha, n) for n in sizes.tolist()])
    student[1:] += np.cumsum(np.log(np.diag(whiten)))
    with np.errstate(divide="ignore"):
        return np.stack([gaussian + np.log(model.rho), student + np.log1p(-model.rho)], axis=1)


_Law = tuple[np.ndarray, np.ndarray, float, float]


@kernel()
def _log_density(law: _Law, size: int, energy: float, distance: float) -> float:
    _, constants, alpha, precision = law
    gaussian = constants[size, 0] - precision * energy
    student = constants[size, 1] - (alpha + size) / 2 * math.log1p(distance / alpha)
    return np.logaddexp(gaussian, student)


@kernel()
def _log_conditional(law: _Law, noise: np.ndarray, first: int, size: int) -> float:
    """The log density of the last of `size` samples from `first` on, given the others."""
    whiten = law[0]
    energy = distance = past = 0.0
    for row in range(size):
        if row == size - 1:
            past = _log_density(law, row, energy, distance)
        white = 0.0
        for column in range(row + 1):
            white += whiten[row, column] * noise[first + column]
        energy += noise[first + row] ** 2
        distance += white**2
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
    noise = np.empty(len(law[0]) + received.shape[1])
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
