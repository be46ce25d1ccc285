"""The bit error rate of BPSK in three noises, with and without a blanker in the receiver."""

import numpy as np

import gsstream

RATE, SAMPLES_PER_BIT, EBN0_DB = 48_000, 40, 6
BLANKING_LEVEL = 8  # The signal is ±1, and the background's standard deviation is about 2.2.

bits = np.random.default_rng(1).integers(2, size=50_000)
signal = np.repeat(2.0 * bits - 1, SAMPLES_PER_BIT)


def error_rate(received):
    decisions = received.reshape(-1, SAMPLES_PER_BIT).sum(axis=1) > 0
    return np.mean(decisions != bits)


print(f"{'noise':16} {'plain':>8} {'blanker':>8}")
for preset in "gaussian", "class-a", "paper":
    model = gsstream.load_model(preset)
    noisy = gsstream.inject(
        signal, model, ebn0_db=EBN0_DB, bit_rate=RATE / SAMPLES_PER_BIT, rate=RATE, seed=1
    )
    blanked = np.where(np.abs(noisy) < BLANKING_LEVEL, noisy, 0)
    print(f"{preset:16} {error_rate(noisy):8.4f} {error_rate(blanked):8.4f}")
