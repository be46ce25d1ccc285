"""What batches and scenarios cost beside a plain stream: python -m benchmarks.batches"""

import operator
import statistics
import time
from functools import partial

from gsstream import NoiseGenerator, ScenarioModel
from gsstream.noise.model_files import load_model_file

ITEMS, LENGTH = 2048, 1024
PRESETS = (
    *("gaussian", "paper", "shrimp-hawaii", "asgn", "class-b", "markov-middleton"),
    *("poisson-cluster", "shrimp-twin", "sferics-twin", "hf-crashes-twin", "mains-twin"),
    *("katayama", "rein-100hz"),
)


def time_ratio(first, second, rounds=7):
    """The median over rounds that alternate, so that a changing load weighs on both alike."""
    times = []
    for seed in range(rounds):
        for work in (first, second):
            start = time.process_time()
            work(seed)
            times.append(time.process_time() - start)
    return statistics.median(map(operator.truediv, times[::2], times[1::2]))


def stream(seed, model, rate, samples=ITEMS * LENGTH):
    noise = NoiseGenerator(model, seed=seed, rate=rate)
    for _ in range(samples >> 16):
        noise.generate(1 << 16)


def batches(seed, model, rate):
    noise = NoiseGenerator(model, seed=seed, rate=rate)
    for start in range(0, ITEMS, 64):
        noise.batch(64, LENGTH, start)


def main():
    print(f"Batches of {LENGTH:,}-sample items, over the same samples in one stream")
    for name in PRESETS:
        file = load_model_file(name)
        works = (partial(work, model=file.model, rate=file.rate) for work in (batches, stream))
        print(f"  {name:20}{time_ratio(*works):6.1f}")
    print("The speed of ten minutes of a scenario, over that of its twin")
    twin = load_model_file("sferics-twin").model
    ramp = {"at": 0}, {"at": 1, "over": 599, "gain_db": 20}
    minutes = [(60 * n, twin.scaled(1 + n)) for n in range(10)]
    play = partial(stream, rate=None, samples=12_000_000)
    for name, model in (
        ("storm", load_model_file("storm").model),
        ("one long ramp", ScenarioModel(parts=[twin], steps=ramp)),
        ("a twin a minute", ScenarioModel.from_sequence(minutes, over=1)),
    ):
        speed = time_ratio(partial(play, model=twin), partial(play, model=model))
        print(f"  {name:20}{speed:6.2f}")


if __name__ == "__main__":
    main()
