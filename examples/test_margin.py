"""A gate for CI: pytest fails when the receiver needs more signal in shrimp noise than it did."""

import numpy as np

import gsstream

BITS = np.random.default_rng(1).choice([-1.0, 1.0], 10_000)


def receiver(noisy):
    return np.mean(np.sign(noisy.reshape(-1, 8).sum(axis=1)) != BITS)


def test_the_receiver_copes_with_shrimp():
    signal = np.repeat(BITS, 8)
    found = gsstream.margin(signal, receiver, model="shrimp-twin", target=0.01, tolerance=0.3)
    assert found.snr_db_high < -1, found
