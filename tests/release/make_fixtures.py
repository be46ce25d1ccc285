"""Writes v1/: what release 0.1.0 stored, and what it produced next.

Run it as a script, with a Python that has that release installed. The files stand for those on
users' disks, so never write them again with later code to make a test pass.
"""

import contextlib
import json
import lzma
import shutil
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import gsstream
from gsstream import (
    ControlClient,
    GSModel,
    Injector,
    NoiseGenerator,
    OnlineEstimator,
    load_model,
    run_block,
    run_pipeline,
    save_checkpoint,
    save_model,
)

V1 = Path(__file__).resolve().with_name("v1")
DTYPES = ("float32", "float64", "complex64", "complex128")
OTHER_KINDS = (
    *("gaussian", "sas", "asgn", "class-a"),
    *("markov-gaussian", "markov-middleton", "poisson-cluster"),
)
BURSTY = {"alpha": 1.5, "gamma_g": 2, "gamma_s": 4, "rho": 0.6, "correlation": [1, 0.7]}
FOLLOWING = 128  # samples kept from after a checkpoint
CRASH_AT = 6000

PIPELINE = """\
version = 1

[blocks.source]
model = "site.toml"
seed = 7
samples = 2e3
buffer = 500
schedule = [{ at = 700, rho = 0.8 }, { at = 1400, model = "class-a" }]

[blocks.channel]
type = "injector"
from = "source"
model = { kind = "sas", alpha = 1.5, gamma = 1 }
seed = 8
snr_db = 10
signal_power = 20
clip = 60
output = "noisy.npy"
"""
SWEEP = """\
version = 1
trial = "ber"
rounds = 2
seed = 5
cases = [{ model = "paper", rho = 0.8 }, { model = "site.toml", rho = 0.5 }]

[parameters]
bits = 4000
receivers = ["linear", "blanker", "sequence"]

[grid]
gsnr_db = { start = -5, stop = 0, step = 5 }

[plot]
title = "Two channels"
"""


def stream_excerpt(model, dtype):
    """The start of a seeded stream, and samples from far enough on to span many lanes."""
    samples = NoiseGenerator(model, seed=2026, dtype=dtype).generate(40_000)
    return np.concatenate([samples[:16], samples[624::625]])


def estimator_input(count, dtype):
    """Rounded to steps, so that it is the same on every processor and checkpoints compress."""
    return np.round(2 * NoiseGenerator(GSModel(**BURSTY), seed=11, dtype=dtype).generate(count))


def tone(count, dtype):
    wave = np.exp(0.1j * np.arange(count))
    if np.dtype(dtype).kind == "c":
        return wave.astype(dtype)
    return (wave.real * (20_000 if dtype == "int16" else 1)).astype(dtype)


def table_of(model):
    return {"kind": model.kind, **model.to_dict()}


def one_of_each_kind():
    return {"gs": GSModel(**BURSTY), **{kind: load_model(kind) for kind in OTHER_KINDS}}


def write_models(arrays):
    cases = {}
    for kind, model in one_of_each_kind().items():
        notes = "Pier 4, low tide" if kind == "sas" else {"site": "Pier 4", "depths": [2, 3.5]}
        save_model(model.scaled(0.5), f"{kind}.toml", rate=44_100.5, notes=notes)
        cases[kind] = table_of(model.scaled(0.5))
    return cases


def write_presets(arrays):
    import gsstream_configs

    cases = {}
    for path in sorted(Path(gsstream_configs.__file__).with_name("models").glob("*.toml")):
        shutil.copy(path, path.name)
        model = load_model(path.stem)
        cases[path.stem] = table_of(model)
        for dtype in DTYPES:
            arrays[f"presets/{path.stem}-{dtype}"] = stream_excerpt(model, dtype)
    return cases


def write_generators(arrays):
    cases = {}

    def store(name, noise):
        save_checkpoint(noise, f"{name}.checkpoint")
        cases[name] = {"dtype": noise.dtype.name, "seed": noise.seed, "index": noise.index}
        cases[name]["model"] = table_of(noise.model)
        arrays[f"generators/{name}"] = noise.generate(FOLLOWING)

    for kind, model in one_of_each_kind().items():
        for dtype in DTYPES if kind == "gs" else ("float32", "complex64"):
            noise = NoiseGenerator(model, seed=2**63 + 5, dtype=dtype)
            # Stop within a burst, where a lost past or hidden state would show.
            loudest = 1000 + int(np.argmax(np.abs(noise.generate(3000)[1000:])))
            noise.reset()
            noise.generate(loudest)
            store(f"{kind}-{dtype}", noise)
        store(f"{kind}-unused", NoiseGenerator(model, seed=3))
    for name, model in ("order", load_model("paper")), ("kind", load_model("markov-gaussian")):
        noise = NoiseGenerator(GSModel(**BURSTY), seed=4)
        noise.generate(777)
        noise.set_model(model)
        store(f"pending-change-of-{name}", noise)
    return cases


def write_injectors(arrays):
    cases = {
        "measuring": ("paper", "complex64", {"snr_db": 10}),
        "measured-ahead": ("paper", "float64", {"gsnr_db": 5, "clip": 1.5}),
        "integers": ("poisson-cluster", "int16", {"snr_db": 20, "signal_power": 2e8}),
    }
    for name, (preset, dtype, level) in cases.items():
        injector, signal = Injector(load_model(preset), seed=9, **level), tone(3000, dtype)
        if name == "measured-ahead":
            injector.measure([signal])
        injector.log_bursts(3.0)
        injector.process(signal[:1001])
        injector.take_bursts()
        save_checkpoint(injector, f"{name}.checkpoint")
        arrays[f"injectors/{name}"] = injector.process(signal[1001:])[::8]
        cases[name] = {
            "dtype": dtype,
            "level": injector.level,
            "gain": injector.gain,
            "clipped": injector.clipped,
            "bursts": [[burst.start, burst.length] for burst in injector.take_bursts(final=True)],
        }
    return cases


def write_estimators(arrays):
    cases = {}

    def store(name, dtype, taken, more, **settings):
        estimator, samples = OnlineEstimator(**settings), estimator_input(taken + more, dtype)
        estimator.update(samples[: taken // 2])
        estimator.gap(10)
        estimator.update(samples[taken // 2 : taken])
        save_checkpoint(estimator, f"{name}.checkpoint")
        cases[name] = {"settings": settings, "dtype": dtype, "taken": taken, "more": more}
        cases[name]["then"] = estimator.estimate().to_dict()
        estimator.update(samples[taken:])
        cases[name]["later"] = estimator.estimate().to_dict()

    for method in ("ecf", "ml", "apd"):
        store(f"{method}-early", "float64", 3000, 9000, method=method)
    store("ecf-settled", "float64", 135_000, 70_000, method="ecf")
    store("ml-settled", "float64", 66_000, 12_000, method="ml", half_life=8192)
    store("apd-settled", "complex128", 9000, 5000, method="apd", order=2, half_life=2048)
    return cases


class Crash(Exception):
    pass


def run_until_crash(block_class, type_name, keys, live_change, at=CRASH_AT, ready=None):
    """Leave files as a crash does, with a live change that was accepted and is not yet due.

    The stream is held at its start until the block's status satisfies `ready`.
    """
    control, observe = "ipc://control", block_class.observe

    def observe_or_crash(block, buffer):
        if ready:
            with ControlClient(control) as client:
                while not ready(client.get()["status"]):
                    time.sleep(0.01)
        if buffer.index >= at:
            if live_change:
                with ControlClient(control) as client:
                    client.set(at=at + 1500, **live_change)
            raise Crash
        observe(block, buffer)

    with mock.patch.object(block_class, "observe", observe_or_crash), contextlib.suppress(Crash):
        run_block(type_name, **keys, control=control, checkpoint_seconds=1e-9)
    Path("control").unlink(missing_ok=True)


def write_blocks(arrays):
    from gsstream_blocks.estimator import Estimator
    from gsstream_blocks.injector import InjectorBlock
    from gsstream_blocks.sinks import Sink
    from gsstream_blocks.source import Source

    np.clip(estimator_input(9000, "float64"), -128, 127).astype("i1").tofile("input.i8")
    source = {"seed": 7, "samples": 9000}
    blocks = {
        "source": (
            *(Source, "source", {"alpha": 1.8}),
            {**source, "rho": 0.7, "output": "source.sigmf-meta", "format": "ri8"}
            | {"gamma_g": 0.02, "gamma_s": 0.02, "schedule": [{"at": 8000, "rho": 0.2}]},
        ),
        "source-shrimp-hawaii": (
            *(Source, "source", None),
            {**source, "model": "shrimp-hawaii", "output": "shrimp.wav"},
        ),
        "injector": (
            *(InjectorBlock, "injector", {"snr_db": 3}),
            {"seed": 8, "model": "markov-middleton", "snr_db": 20, "rate": 8000}
            | {"input": "input.i8", "output": "noisy.npy", "log": "bursts.csv"},
        ),
        "estimator": (
            *(Estimator, "estimator", {"half_life": 4096}),
            {"half_life": 2048, "every": 3000, "input": "input.i8", "log": "estimates.jsonl"},
        ),
        "sink": (
            *(Sink, "sink", None),
            {"input": "input.i8", "output": "copy.i8", "rotate_bytes": 4000},
        ),
    }
    cases = {}
    for name, (block_class, type_name, live_change, keys) in blocks.items():
        keys = {**keys, "buffer": 1000, "checkpoint": f"{name}.checkpoint"}
        run_until_crash(block_class, type_name, keys, live_change)
        cases[name] = {"type": type_name, "keys": keys}
    with scratch_copy():
        for case in cases.values():
            case["status"] = run_block(case["type"], **case["keys"])
            del case["status"]["pid"], case["status"]["throughput"]
        for name in ("source", "source-shrimp-hawaii", "injector"):
            samples = read_samples(cases[name]["keys"]["output"])
            arrays[f"blocks/{name}"] = samples[CRASH_AT::6]
        cases["injector"]["bursts"] = np.loadtxt("bursts.csv", delimiter=",", skiprows=1).tolist()
        lines = Path("estimates.jsonl").read_text().splitlines()
        cases["estimator"]["estimates"] = [json.loads(line) for line in lines]
    return cases


def read_samples(path):
    """By other readers than gsstream's."""
    import soundfile

    path = Path(path)
    if path.suffix == ".sigmf-meta":
        return np.fromfile(path.with_suffix(".sigmf-data"), "i1")
    return np.load(path) if path.suffix == ".npy" else soundfile.read(path, dtype="float32")[0]


@contextlib.contextmanager
def scratch_copy():
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(".", scratch, dirs_exist_ok=True)
        with contextlib.chdir(scratch):
            yield


def write_pipeline(arrays):
    save_model(GSModel(**BURSTY), "site.toml", rate=8000)
    Path("pipeline.toml").write_text(PIPELINE)
    with scratch_copy():
        statuses = run_pipeline("pipeline.toml")
        arrays["pipeline/noisy"] = np.load("noisy.npy")[::4]
    keys = ("type", "samples", "rate", "seed", "clipped")
    return {name: {key: status[key] for key in keys} for name, status in statuses.items()}


def describe_buffers(buffers):
    keys = ("index", "rate", "lost", "restart", "changes", "origin")
    described = [{key: getattr(b, key) for key in keys} | {"end": b.end} for b in buffers]
    return json.loads(json.dumps(described, default=dict))


def write_recording(arrays):
    from gsstream.formats.files import open_file_reader, open_file_writer
    from gsstream.streams import Buffer, ReadOptions, WriteOptions

    model, other = GSModel(**BURSTY), load_model("class-a")
    x = NoiseGenerator(model, seed=7, dtype="complex64").generate(300)
    first, second = {"model": table_of(model), "seed": 7}, {"model": table_of(other), "seed": 8}
    change = {"at": 40, "params": {"rho": 0.8}}
    with open_file_writer("noise.sigmf-meta", WriteOptions()) as writer:
        writer.write(Buffer(x[:100], 0, 48_000, changes=(change,), origin=first))
        writer.write(Buffer(x[100:200], 150, 48_000, lost=50, origin=first))
        writer.write(Buffer(x[200:], 0, 48_000, restart=True, origin=second))
    with open_file_reader("noise.sigmf-meta", ReadOptions()) as reader:
        return describe_buffers(reader)


def write_sweep(arrays, config=SWEEP):
    from gsstream.studies.sweep import run_sweep

    save_model(GSModel(**BURSTY), "site.toml")
    Path("study.toml").write_text(config)
    with scratch_copy():
        summary = run_sweep("study.toml", "results.csv", workers=1).rows
        finished = Path("results.csv").read_bytes()
    lines = finished.splitlines(keepends=True)
    Path("finished.csv").write_bytes(finished)
    # Half of the trials, and one that was cut short.
    Path("results.csv").write_bytes(b"".join(lines[: len(lines) // 2 + 2]))
    return summary


def write_release(root, version, writers):
    """Each writer fills the folder of its name, and returns what to expect of those files."""
    if gsstream.__version__ != version or Path(gsstream.__file__).is_relative_to(root.parents[2]):
        raise SystemExit(f"run this with release {version} installed, not with the checkout")
    expected, arrays = {}, {}
    for write in writers:
        folder = root / write.__name__.removeprefix("write_")
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        with contextlib.chdir(folder):
            expected[folder.name] = write(arrays)
    for path in list(root.glob("*/*")):
        if path.stat().st_size > 10_000:
            Path(f"{path}.xz").write_bytes(lzma.compress(path.read_bytes()))
            path.unlink()
    (root / "expected.json").write_text(json.dumps(expected) + "\n")
    np.savez_compressed(root / "samples.npz", **arrays)


def main():
    writers = (
        *(write_models, write_presets, write_generators, write_injectors, write_estimators),
        *(write_blocks, write_pipeline, write_recording, write_sweep),
    )
    write_release(V1, "0.1.0", writers)


if __name__ == "__main__":
    main()
