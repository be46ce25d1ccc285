"""The generator's benchmarks measure what they claim to."""

import numpy as np
import pytest

from benchmarks import peers, tail
from gsstream import NoiseGenerator
from tests.noise.gs.gs_theory import PAPER, fits


def test_the_rejection_baseline_draws_gs_noise():
    model = PAPER.replace(alpha=3)
    assert fits(model, peers.rejection_samples(model, 20_000))


@pytest.mark.parametrize("case", ["p 5, float32", "p 5, complex64"])
def test_the_tail_check_passes_the_stream_and_fails_one_cut_at_500(case, monkeypatch):
    monkeypatch.setattr(tail, "BATCH", 100_000)
    monkeypatch.setattr(tail, "PROBABILITIES", tail.PROBABILITIES[:4])
    assert tail.check(case, batches=50, seed=1)

    class Cut(NoiseGenerator):
        def generate(self, n):
            x = super().generate(n)
            return np.where(np.abs(x) > 500, 0, x)

    monkeypatch.setattr(tail, "NoiseGenerator", Cut)
    assert not tail.check(case, batches=50, seed=1)
