"""What batches and scenarios cost beside a plain stream: python -m benchmarks.batches"""

import time

from gsstream import NoiseGenerator, ScenarioModel
from gsstream.noise.model_files import load_model_file

ITEMS, LENGTH = 2048, 1024
PRESETS = (
    *("gaussian", "paper", "shrimp-hawaii", "asgn", "class-b", "markov-middleton"),
    *("poisson-cluster", "shrimp-twin", "sferics-twin", "hf-crashes-twin", "mains-twin"),
    *("katayama", "rein-100hz"),
)


def best_seconds(work, *arguments):
    times = []
    for seed in range(3):
        start = time.process_time()
        work(seed, *arguments)
        times.append(time.process_time() - start)
    return min(times)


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
        batched, plain = (best_seconds(work, file.model, file.rate) for work in (batches, stream))
        print(f"  {name:20}{batched / plain:6.1f}")
    print("The speed of ten minutes of a scenario, over that of its twin")
    twin = load_model_file("sferics-twin").model
    ramp = {"at": 0}, {"at": 1, "over": 599, "gain_db": 20}
    minutes = [(60 * n, twin.scaled(1 + n)) for n in range(10)]
    plain = best_seconds(stream, twin, None, 12_000_000)
    for name, model in (
        ("storm", load_model_file("storm").model),
        ("one long ramp", ScenarioModel(parts=[twin], steps=ramp)),
        ("a twin a minute", ScenarioModel.from_sequence(minutes, over=1)),
    ):
        print(f"  {name:20}{plain / best_seconds(stream, model, None, 12_000_000):6.2f}")


if __name__ == "__main__":
    main()
