"""The speed of the test patterns and the Gaussian kinds beside GS noise, as a Markdown table.

python -m benchmarks.patterns [--rounds 5]
"""

import argparse
import time
from functools import partial

from benchmarks import peers
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.model_files import load_model_file

SAMPLES = 8_000_000
# Each preset with changes. From the fourth on, nearly every sample needs a value.
PATTERNS: dict[str, tuple[str, dict[str, object]]] = {
    "rein-100hz": ("rein-100hz", {}),
    "pein": ("pein", {}),
    "dvbt-6": ("dvbt-6", {}),
    "pulses over a background": ("pulses", {}),
    "pulses, on for 90 % of the time": ("rein-100hz", {"width": "9ms"}),
    "katayama, with its filter": ("katayama", {}),
    "gaussian": ("gaussian", {}),
    "class-a": ("class-a", {}),
    "markov-gaussian": ("markov-gaussian", {}),
    "markov-middleton": ("markov-middleton", {}),
    "partitioned-markov": ("partitioned-markov", {}),
}


def our_rate(preset: str, changes: dict[str, object], dtype: str) -> float:
    """From a new generator, so with its start."""
    stored = load_model_file(preset)
    start = time.perf_counter()
    noise = NoiseGenerator(stored.model.replace(**changes), seed=1, dtype=dtype, rate=stored.rate)
    while noise.index < SAMPLES:
        noise.generate(peers.BUFFER)
    return noise.index / (time.perf_counter() - start)


def main(rounds: int = 5) -> None:
    cases, columns = {"GS": ("paper", {}), **PATTERNS}, []
    for dtype in ("float32", "complex64"):
        measures = {name: partial(our_rate, *case, dtype) for name, case in cases.items()}
        columns.append(peers.medians_in_turn(measures, rounds))
    print("| Million samples a second | float32 | complex64 |\n|---|--:|--:|")
    for name in cases:
        print(f"| {name} |", " | ".join(peers.millions(rates[name]) for rates in columns), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    main(parser.parse_args().rounds)
