"""False alarms on steady GS noise and twins, and the delay in finding a step.

python benchmarks/alarms.py [--samples 1e9] [--rounds 20] [--starts 1500]
"""

import argparse
from typing import Any

import numpy as np

from gsstream import load_model
from gsstream.monitor.alarm.detector import ChangeDetector
from gsstream.noise.base import NoiseModel, model_from_table
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.gs.model import GSModel

CHUNK = 2**18
START = 400_000  # samples, after which wander is known
P2 = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=[1, 0.7])
P5 = P2.replace(correlation=[1, 0.8, 0.6, 0.4, 0.2])
P16 = P2.replace(correlation=0.8 ** np.arange(16))
GAUSSIAN = P5.replace(rho=1)

RATE = 48_000
RED, BLUE = [[0, 0], [2000, -15], [24_000, -30]], [[0, -20], [6000, 0], [24_000, -8]]
NOTCHED = [*RED[:2], [9000, -20], [9500, -32], [11_000, -32], [11_500, -21], RED[2]]
SLOWEST = 32_768 / RATE  # the longest time constant that a fit gives a twin


def twin(background: list[list[int]] = RED, level: float = 0.03, **gain: Any) -> NoiseModel:
    """Coloured Gaussian noise, and bursts of another colour under this slow `gain`."""
    student = {"alpha": 3, "gamma_g": level, "gamma_s": level, "rho": 0, "correlation": [1]}
    bursts = {"kind": "modulated", "source": {"kind": "gs", **student}, **gain}
    hiss = {"kind": "gaussian", "gamma": 1}
    parts = {
        "background": {"kind": "filtered", "source": hiss, "response": background},
        "bursts": {"kind": "filtered", "source": bursts, "response": BLUE},
    }
    return model_from_table({"kind": "sum", "parts": parts})


TRAINS = {
    "deviation_db": [6, 4, 3, 3, 3, 4],
    "time_constant": [SLOWEST / 4**k for k in range(6)][::-1],
}
SLOW = {"deviation_db": [3, 10], "time_constant": [SLOWEST / 256, SLOWEST]}
# 100 Hz as a receiver at 2.4 MS/s has it
MAINS = {"cycle": RATE / 24_000, "profile_db": [0, 0, 5, 20, 20, 3, 0, 0]}

STATIONARY = {
    "p 5": (P5, "float32"),
    "p 2, complex": (P2, "complex64"),
    "Gaussian": (GAUSSIAN, "float32"),
    "p 5, ρ 0.99": (P5.replace(rho=0.99), "float32"),
    "p 16, α 0.7": (P16.replace(alpha=0.7), "float32"),
    "p 16, α 0.7, ρ 0.99": (P16.replace(alpha=0.7, rho=0.99), "float32"),
    "p 32, α 0.7, ρ 0": (P2.replace(alpha=0.7, rho=0, correlation=0.8 ** np.arange(32)), "float32"),
    "p 2, γs/γg 100, ρ 0.99": (P2.replace(gamma_s=200, rho=0.99), "float32"),
    "p 3, γs/γg 100": (P2.replace(gamma_s=200, correlation=[1, 0.7, 0.4]), "float32"),
    "p 5, γs/γg 100": (P5.replace(gamma_s=200), "float32"),
    "p 5, γs/γg 100, ρ 0.99": (P5.replace(gamma_s=200, rho=0.99), "float32"),
    "twin, trains of bursts": (twin(**TRAINS), "float32"),
    "twin, slow gain of 10 dB": (twin(**SLOW), "float32"),
    "twin, the same, mostly hidden": (twin(level=0.002, **SLOW), "complex64"),
    "twin, mains cycle of 20 dB": (twin(**TRAINS, **MAINS), "float32"),
}

STEPS = {
    "ρ 0.5 to 0.8, p 2, α 1.2": (P2, {"rho": 0.8}),
    "ρ 0.5 to 0.8, p 2, α 1.8": (P2.replace(alpha=1.8), {"rho": 0.8}),
    "ρ 0.5 to 0.8, p 5, α 1.2": (P5, {"rho": 0.8}),
    "ρ 0.5 to 0.8, p 5, α 1.8": (P5.replace(alpha=1.8), {"rho": 0.8}),
    "level up 3 dB": (P5, {"gamma_g": 2.83, "gamma_s": 2.83}),
    "level down 40 dB": (P5, {"gamma_g": 0.02, "gamma_s": 0.02}),
    "Gaussian to ρ 0.9": (GAUSSIAN, {"rho": 0.9}),
    "order 5 to 2": (P5, {"correlation": [1, 0.7]}),
    "α 1.8 to 1.2, p 2": (P2.replace(alpha=1.8), {"alpha": 1.2}),
    "a notch of 12 dB in a red background": (twin(level=0.001), twin(NOTCHED, level=0.001)),
    "twin with trains, background red to blue": (twin(**TRAINS), twin(BLUE, **TRAINS)),
    "twin with slow gain, level up 20 dB": (twin(**SLOW), twin(**SLOW).scaled(10)),
}


def feed(detector: ChangeDetector, noise: NoiseGenerator, samples: int) -> None:
    for start in range(0, samples, CHUNK):
        index = noise.index
        detector.update(noise.generate(min(CHUNK, samples - start)), index)


def false_alarms(
    model: NoiseModel, dtype: str, samples: int, seed: int = 1, rate: float | None = RATE
) -> int:
    detector = ChangeDetector()
    feed(detector, NoiseGenerator(model, seed=seed, dtype=dtype, rate=rate), samples)
    return detector.count


def delays(model: NoiseModel, change: dict[str, Any] | NoiseModel, seed: int) -> list[int]:
    """Each alarm's distance from a step that comes after 100,000 to 500,000 samples.

    A twin runs a million samples longer on each side, since its slow gain must first be learnt.
    """
    detector = ChangeDetector()
    noise = NoiseGenerator(model, seed=seed, rate=RATE)
    longer = 0 if isinstance(model, GSModel) else 10**6
    step = longer + int(np.random.default_rng(seed).integers(100_000, 500_000))
    feed(detector, noise, step)
    noise.set_model(model.replace(**change) if isinstance(change, dict) else change)
    feed(detector, noise, longer + 500_000)
    return [alarm - step for alarm in detector.alarms]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=float, default=1e9, help="for each stationary model")
    parser.add_argument("--rounds", type=int, default=20, help="for each step")
    parser.add_argument("--starts", type=int, default=1500, help="of sferics-twin")
    options = parser.parse_args()

    print("| Step | Runs with one alarm, after it | Median delay | Longest |\n|---|---|---|---|")
    for name, (model, change) in STEPS.items():
        runs = [delays(model, change, seed) for seed in range(options.rounds)]
        found = [run[0] for run in runs if len(run) == 1 and run[0] >= 0]
        figures = f"{np.median(found):,.0f} | {max(found):,}" if found else " | "
        print(f"| {name} | {len(found)} of {len(runs)} | {figures} |", flush=True)

    print(f"\n| Stationary model | Alarms in {options.samples:.0e} samples |\n|---|---|")
    for name, (model, dtype) in STATIONARY.items():
        print(f"| {name} | {false_alarms(model, dtype, int(options.samples))} |", flush=True)

    sferics, seeds = load_model("sferics-twin"), range(10_000, 10_000 + options.starts)
    alarmed = sum(false_alarms(sferics, "float32", START, seed, None) > 0 for seed in seeds)
    print(
        f"\n{alarmed} of {options.starts} starts of sferics-twin have an alarm in {START:,} samples"
    )


if __name__ == "__main__":
    main()
