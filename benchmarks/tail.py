"""The far tail of a long stream against the exact law, as Markdown tables.

python -m benchmarks.tail [--samples 1e9]

Large samples come in bursts, so their counts scatter far more than those of independent samples.
The stream is cut into batches much longer than any burst, and the standard error of a count is
taken from the scatter between batches.
"""

import argparse

import numpy as np
from scipy import optimize, stats

from benchmarks.generation import PAPER
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.gs.model import GSModel

BATCH = 1_000_000
PROBABILITIES = 10.0 ** -np.arange(1, 8)
LARGEST_DEVIATION = 4
CASES = {
    "p 5, float32": (PAPER, "float32"),
    "p 5, complex64": (PAPER, "complex64"),
    # With no bursts, the counts are sharper, and a single draw has to reach the whole tail.
    "p 1, float32": (PAPER.replace(correlation=[1]), "float32"),
    "Gaussian (ρ 1), float32": (PAPER.replace(rho=1), "float32"),
}


def amplitude_exceeded(model: GSModel, rails: int, probability: float) -> float:
    """From SciPy: a squared amplitude is χ² in the Gaussian part, and F in the Student part."""

    def excess(log_amplitude: float) -> float:
        half_power = np.exp(2 * log_amplitude) / 2
        gaussian = stats.chi2.sf(half_power / model.gamma_g**2, rails)
        student = stats.f.sf(half_power / model.gamma_s**2 / rails, rails, model.alpha)
        return model.rho * gaussian + (1 - model.rho) * student - probability

    return float(np.exp(optimize.brentq(excess, -50, 50)))


def batch_counts(noise: NoiseGenerator, amplitudes: np.ndarray, batches: int) -> np.ndarray:
    counts = np.empty((batches, len(amplitudes)), int)
    for row in counts:
        large = np.abs(noise.generate(BATCH))
        for column, amplitude in enumerate(amplitudes):
            large = large[large > amplitude]
            row[column] = len(large)
    return counts


def check(name: str, batches: int, seed: int) -> bool:
    model, dtype = CASES[name]
    rails = 2 if dtype == "complex64" else 1
    amplitudes = np.array([amplitude_exceeded(model, rails, p) for p in PROBABILITIES])
    counts = batch_counts(NoiseGenerator(model, seed=seed, dtype=dtype), amplitudes, batches)
    expected, seen = PROBABILITIES * BATCH * batches, counts.sum(axis=0)
    # The scatter is scaled to the expected count: a tail that stops short shows none of its own.
    clumping = np.maximum(counts.var(axis=0, ddof=1) * batches / np.maximum(seen, 1), 1)
    error = np.sqrt(clumping * expected)
    deviation = (seen - expected) / error
    print(f"\n{name}, {batches * BATCH:,} samples\n")
    print("| Exceedance | Amplitude | Expected | Seen | Standard error | Deviation |")
    print("|--:|--:|--:|--:|--:|--:|")
    for row in zip(PROBABILITIES, amplitudes, expected, seen, error, deviation, strict=True):
        print("| {:.0e} | {:.4g} | {:,.0f} | {:,} | {:,.0f} | {:+.1f} |".format(*row))
    return bool(np.abs(deviation).max() < LARGEST_DEVIATION)


def main(samples: float = 1e9) -> None:
    batches = max(2, round(samples / BATCH))
    failed = [name for seed, name in enumerate(CASES) if not check(name, batches, seed)]
    if failed:
        raise SystemExit(f"off by over {LARGEST_DEVIATION} standard errors: {'; '.join(failed)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=float, default=1e9)
    main(parser.parse_args().samples)
