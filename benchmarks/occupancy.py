"""How well the monitor and the twin find a known noise under random traffic.

python -m benchmarks.occupancy [--scenes 108] [--twins 12] [--verbose]

Each scene has one station of a random modulation, width, level and keying. The shrimp and sferics
recordings join the presets if GSSTREAM_RECORDINGS names their folder.
"""

import argparse
import os
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.traffic import MODULATIONS, keying, transmission
from gsstream import (
    NoiseGenerator,
    PoissonClusterModel,
    fit_twin,
    load_model,
    measure_noise,
    read_recording,
    receiver_error,
    run_block,
)
from gsstream.noise.base import model_from_table

COUNT = 2**20
CLUSTERS = PoissonClusterModel(alpha=3, gamma_g=1, gamma_s=30, cluster_rate=4e-4, mean_impulses=5)
NOISES = {
    "clusters of impulses": (CLUSTERS, "complex64", 48_000),
    "Gaussian": (load_model("gaussian"), "float32", 48_000),
    "shrimp-twin": (load_model("shrimp-twin"), "float32", 44_100),
    "mains-twin": (load_model("mains-twin"), "float32", 20_000),
    "sferics-twin": (load_model("sferics-twin"), "float32", 20_000),
}
RECORDINGS = ("shrimp_hawaii_pm05.wav", "shrimp_graysreef_gr01.wav")
FADE = 300  # samples at each end of a recording
LIMITS = {"Background": 0.5, "Burst rate": 20, "Vd": 0.7, "Occupancy": 5}
UNITS = {"Background": "dB", "Burst rate": "%", "Vd": "dB", "Occupancy": "points"}
RARE = 2  # bursts a second. A lower rate is too uncertain to divide by.


@cache
def noise(name: str) -> tuple[np.ndarray, float]:
    if name in NOISES:
        model, dtype, rate = NOISES[name]
        return NoiseGenerator(model, seed=1, dtype=dtype, rate=rate).generate(COUNT), rate
    x, rate = read_recording(Path(os.environ["GSSTREAM_RECORDINGS"], name))[:2]
    return np.resize(x[FADE:-FADE] - x.mean(), COUNT), rate


@cache
def truth(name: str) -> dict:
    return monitor(*noise(name), keep_signals=True)


def monitor(x: np.ndarray, rate: float, **keys: object) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "scene.npy"), x)
        if keys.get("save"):
            keys["save"] = str(Path(folder, "twin.toml"))
        status = run_block("estimator", input=path, rate=rate, method="none", every=len(x), **keys)
        return status["estimate"]


def scene(name: str, seed: int) -> tuple[str, np.ndarray, float]:
    """Its description, its samples, and the true occupancy."""
    rng, (x, _) = np.random.default_rng(seed), noise(name)
    modulation, level_db = rng.choice(list(MODULATIONS)), rng.choice([5, 10, 20, 35])
    width = rng.choice([0.02, 0.06, 0.15, 0.25]) / (1 + np.isrealobj(x))
    centre = rng.uniform(
        *((0.04 + width / 2, 0.42 - width / 2) if np.isrealobj(x) else (-0.3, 0.3))
    )
    length = rng.choice([3000, 10_000, 30_000])
    is_on = keying(rng, len(x), length, 3 * length, rng.choice([0.2, 0.45, 0.7]))
    power = 10 ** ((truth(name)["measured"]["background_dbfs"] + level_db) / 10)
    on_air = transmission(rng, x, modulation, centre, width, power) * is_on
    text = f"{seed} {name}, {modulation} at {level_db} dB, {centre:.2f}±{width / 2:.2f}, {length}"
    return f"{text}, {is_on.mean():.0%}", (x + on_air).astype(x.dtype), float(is_on.mean())


def errors(found: dict, true: dict, occupancy: float) -> list[float]:
    if found["background_dbfs"] is None:
        return [np.inf] * len(LIMITS)
    rate = true["bursts"]["rate"]
    return [
        found["background_dbfs"] - true["background_dbfs"],
        100 * (found["bursts"]["rate"] - rate) / max(rate, RARE),
        found["vd_db"] - true["vd_db"],
        100 * (found["occupancy"] - occupancy),
    ]


def twin_errors(name: str, x: np.ndarray) -> list[float]:
    """Of `twin`, of the monitor, and of `twin` with the signals kept, against the true noise."""
    true, rate = noise(name)
    online = model_from_table(monitor(x, rate, save=True)["twin"])
    models = fit_twin(x, rate).model, online, fit_twin(x, rate, keep_signals=True).model
    made = (NoiseGenerator(m, seed=1, dtype=x.dtype.name).generate(2 * COUNT) for m in models)
    return [receiver_error(true, each).mean for each in made]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=105)
    parser.add_argument("--twins", type=int, default=14, help="scenes that get twins too")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--verbose", action="store_true", help="print each scene that is off")
    options = parser.parse_args()
    names = [*NOISES, *(RECORDINGS if os.environ.get("GSSTREAM_RECORDINGS") else ())]
    rows, kept, twins, alarms, cycles = [], [], [], 0, 0
    for number in range(options.scenes):
        name = names[number % len(names)]
        (text, x, occupancy), true = scene(name, options.first + number), truth(name)
        report = monitor(x, rate := noise(name)[1])
        rows.append(errors(report["measured"], true["measured"], occupancy))
        unsplit = measure_noise(x, rate=rate, keep_signals=True).to_dict() | {"occupancy": 0}
        kept.append(errors(unsplit, true["measured"], occupancy))
        has_alarm = len(report["alarms"]) > len(true["alarms"])
        has_cycle = bool(report["measured"]["periods"] and not true["measured"]["periods"])
        alarms, cycles = alarms + has_alarm, cycles + has_cycle
        twins += [twin_errors(name, x)] if number < options.twins else []
        is_off = has_alarm or has_cycle or (np.abs(rows[-1]) > list(LIMITS.values())).any()
        if options.verbose and is_off:
            print(text, np.round(rows[-1], 1), "alarm" * has_alarm, "cycle" * has_cycle, flush=True)
    print("| Error | Median | Scenes within | Median with `--keep-signals` |\n|---|--:|--:|--:|")
    for (name, limit), column, other in zip(
        LIMITS.items(), np.abs(rows).T, np.abs(kept).T, strict=True
    ):
        unit, within = UNITS[name], f"{np.count_nonzero(column <= limit)} of {len(rows)}"
        medians = [f"{np.median(values):.2g} {unit}" for values in (column, other)]
        print(f"| {name} | {medians[0]} | {limit} {unit}: {within} | {medians[1]} |")
    for name, column in zip(("`twin`", "`monitor --save`"), np.transpose(twins), strict=False):
        within = f"1.5 dB: {np.count_nonzero(column <= 1.5)} of {len(twins)}"
        other = np.median(np.transpose(twins)[2])
        print(
            f"| Receiver error of {name} | {np.median(column):.2g} dB | {within} | {other:.2g} dB |"
        )
    print(f"\n{alarms} scenes have an alarm, and {cycles} a period, that the noise alone lacks")


if __name__ == "__main__":
    main()
