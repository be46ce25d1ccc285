"""A convolutional code in a storm: its bit errors behind a blanker and behind the suppressor."""

import numpy as np

import gsstream

RATE, SAMPLES_PER_SYMBOL = 20_000, 4
GENERATORS, STATES = (0o171, 0o133), 64  # the usual code of rate 1/2 and constraint length 7
PACKETS, BITS = 100, 300

# The two symbols that each content of the shift register sends.
REGISTERS = np.arange(2 * STATES)
SYMBOLS = np.array(
    [[1 - 2 * ((r & g).bit_count() % 2) for g in GENERATORS] for r in range(2 * STATES)]
)


def encode(bits):
    register, sent = np.zeros(PACKETS, int), []
    for column in bits.T:
        register = (register << 1 | column) % (2 * STATES)
        sent.append(SYMBOLS[register])
    return np.array(sent)


def decode(soft):
    """Viterbi's algorithm, on all packets at once."""
    scores, choices = np.tile(np.where(np.arange(STATES), -np.inf, 0), (PACKETS, 1)), []
    for pairs in soft:
        branches = (scores[:, REGISTERS >> 1] + pairs @ SYMBOLS.T).reshape(PACKETS, 2, STATES)
        scores = branches.max(axis=1)
        choices.append(branches.argmax(axis=1))
    state, bits = scores.argmax(axis=1), []
    for oldest in reversed(choices):
        bits.append(state & 1)
        state = (state | STATES * oldest[np.arange(PACKETS), state]) >> 1
    return np.array(bits[::-1]).T


random = np.random.default_rng(1)
bits = random.integers(2, size=(PACKETS, BITS))
symbols = encode(bits)
order = random.permutation(symbols.size)  # The interleaver spreads a burst over many packets.
carrier = np.tile([1.0, -1.0, -1.0, 1.0], symbols.size)  # at a quarter of the sample rate
signal = symbols.ravel()[order].repeat(SAMPLES_PER_SYMBOL) * carrier

twin = gsstream.load_model("sferics-twin")
noisy = gsstream.inject(signal, twin, snr_db=4, burst_gain_db=15, rate=RATE, seed=1)
cleaned, variance = gsstream.suppress(noisy, variance=True)


def error_rate(samples):
    soft = np.empty(symbols.size)
    soft[order] = (samples * carrier).reshape(-1, SAMPLES_PER_SYMBOL).sum(axis=1)
    return np.mean(decode(soft.reshape(symbols.shape)) != bits)


thresholds = np.median(abs(noisy)) * np.array([1, 1.5, 2, 3, 5])
print(f"plain              {error_rate(noisy):.4f}")
print(f"best blanker       {min(error_rate(noisy * (abs(noisy) < t)) for t in thresholds):.4f}")
print(f"suppressed         {error_rate(cleaned):.4f}")
print(f"over the variance  {error_rate(cleaned / variance):.4f}")
