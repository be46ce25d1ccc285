"""Writes v2/: what release 0.2.0 (commit 9b71ef9) stored, and what it produced next.

In tests/, run `python -m release.make_fixtures_v2` with a Python that has that release installed.
The files stand for those on users' disks, so never write them again with later code.
"""

import contextlib
import hashlib
import json
import shutil
import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import msgpack
import numpy as np
import zmq

import gsstream
from gsstream import (
    GSModel,
    Injector,
    NoiseGenerator,
    NoiseMeter,
    OnlineEstimator,
    OnlineTwin,
    load_model,
    measure_noise,
    run_block,
    run_pipeline,
    save_checkpoint,
    save_model,
)

from . import make_fixtures as v1
from .make_fixtures import BURSTY, CRASH_AT, FOLLOWING, V1, run_until_crash, scratch_copy, tone
from .surface import surface_text

V2 = V1.with_name("v2")
RATE = 8000
# A monitor takes this many more samples after its checkpoint. They are 3 dB louder, so that one
# which had lost its past would show it, and too few to raise an alarm or to fit a twin alone.
FURTHER, FURTHER_GAIN = 6000, 2**0.5
FOLDER = "<folder>"  # stands for the folder of a recording in a stored checkpoint
SPARSE_PRESETS = ("electric-fence", "pein", "shine")  # RATE gives them time to fire.

MODELS = {
    "nested": """\
kind = "sum"
source_rate = 16000
source_type = "complex"
[parts.hum]
kind = "tones"
tones = [[50, 0.01], [150, 0.004, 90]]
[parts.site]
model = "paper"
gamma_g = 0.001
gamma_s = 0.001
[parts.bursts]
kind = "filtered"
response = [[-8000, -9], [0, -20], [3000, 0], [8000, -30]]
limit = 0.5
[parts.bursts.source]
kind = "modulated"
deviation_db = [6, 3]
time_constant = [0.001, 0.05]
cycle = 100
profile_db = [0, 12, 0, -6]
ceiling_db = 20
source = { kind = "gs", alpha = 2.5, gamma_g = 1e-9, gamma_s = 0.002, rho = 0 }
""",
    "array": """\
kind = "array"
source = { kind = "modulated", source = "paper", deviation_db = [4], time_constant = [0.01] }
response = [[0, 0], [4000, -6]]
responses = [[[0, 0], [4000, 3]], [[0, -2], [4000, 0]]]
limit = 500
level_db = [0, -3]
delay = [0, 0.0004]
coherence = [[1, -0.3], [-0.3, 1]]
shared_bursts = 0.8
shared_gain = 0.5
""",
    "tones": 'kind = "tones"\ntones = [[50, [0.1, 0.2], [0, 170]], [1000, 0.3]]\n',
    "markov": """\
kind = "markov"
transitions = [[0.9, 0.1], [0.4, 0.6]]
sigma = [1, 20]
step = 0.001
""",
    "pulses": """\
kind = "pulses"
width = ["1ms", "2ms"]
count = 3
spacing = "3ms:5ms"
period = "1/20"
jitter = "2ms"
delay = 0.01
sigma = 5
background_sigma = 0.1
""",
    "katayama": """\
kind = "katayama"
mains = 50
weight = [0.2, 1.4]
exponent = [0, 2]
phase_deg = [0, -6]
sigma = 2
""",
    "recording": """\
kind = "recording"
file = "harbour.bin"
file_format = "ri8"
file_rate = 8000
file_start = "100ms"
file_length = 18000
file_channel = 0
gain = 0.5
""",
}
PIPELINE = """\
version = 1

[blocks.source]
model = "class-b"
parts.stable.alpha = 1.7
seed = 7
rate = "4k"
dtype = "complex64"
channels = 2
samples = "500ms"
buffer = "100ms"
schedule = [{ at = "200ms", "parts.stable.alpha" = 1.9 }]

[blocks.channel]
type = "injector"
from = "source"
model = "real.toml"
center = 2000
seed = 8
ebn0_db = 8
bit_rate = 1200
band = "-1k:1k"
signal_power = 20
output = "noisy.npy"
"""
SWEEP = """\
version = 1
trial = "diversity"
rounds = 2
seed = 5
cases = [
    { model = "real.toml", channels = 1 },
    { model = "class-b", parts.stable.alpha = 1.7, channels = 2 },
    { model = "site.toml", channels = 3, shared_bursts = 0.5 },
]

[parameters]
bits = 4000
rate = 8000
receivers = ["linear", "clipper", "blanker"]

[grid]
snr_db = [0, 5]
"""
# The signal is a positive constant, so a negative sample is an error. `calls` counts the runs.
RECEIVER = "echo >> calls; od -An -v -td2 | tr -s ' ' '\\n' | grep -c -e - | sed 's,$,/4000,'"
MARGIN = [
    *("margin", "tx.s16", "--rate", "8k", "--receiver", RECEIVER, "--target", "5%", "--seed", "3"),
    *("--model", "real.toml", "--band", "300:3k", "--bit-rate", "1200", "--gain-db", "-20"),
    *("--tolerance", "0.5", "--max-runs", "40", "--out", "runs.csv", "--json"),
]
WIRE_SOURCE = {"model": "class-b", "seed": 7, "channels": 3, "dtype": "complex64", "rate": RATE}
WIRE_SOURCE |= {"samples": 40, "buffer": 20, "schedule": [{"at": 30, "parts.stable.alpha": 1.7}]}


def command(*arguments):
    line = [sys.executable, "-m", "gsstream", *arguments]
    return subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout


def copy_in(*names):
    for name in names:
        shutil.copy(V2 / name, ".")


def move_checkpoints(old, new):
    """A checkpoint names a recording by its absolute path, which must follow the fixtures."""

    def moved(value, key=None):
        if key == "snapshot" and isinstance(value, bytes):
            return msgpack.packb(moved(msgpack.unpackb(value)))
        if isinstance(value, dict):
            return {key: moved(item, key) for key, item in value.items()}
        if isinstance(value, list):
            return [moved(item) for item in value]
        return value.replace(str(old), str(new)) if isinstance(value, str) else value

    version_end = len(b"gsstream checkpoint\n") + 2
    for path in Path().glob("*recording.checkpoint"):
        content = path.read_bytes()
        body = msgpack.packb(moved(msgpack.unpackb(content[version_end + 32 :])))
        path.write_bytes(content[:version_end] + hashlib.sha256(body).digest() + body)


def excerpt(model, **stream):
    """Samples from all over a seeded stream, without the silence between pulses."""
    samples = NoiseGenerator(model, seed=2026, **stream).generate(50_000)
    samples = samples[samples != 0]
    return samples[np.linspace(0, len(samples) - 1, 64).astype(int)]


def gain_at_20_db(model, band, *, dtype, **stream):
    channels = stream.pop("channels", 1)
    injector = Injector(model, seed=1, snr_db=20, signal_power=1, band=band, **stream)
    injector.process(np.ones((1, channels), dtype))
    return injector.gain


def describe_model(path, arrays, streams):
    """Keep the samples of each stream of a model file, and its gains under `snr_db`."""
    model, cases = load_model(path), []
    for number, stream in enumerate(streams):
        arrays[f"{Path.cwd().name}/{Path(path).stem}-{number}"] = excerpt(model, **stream)
        bands = None, [stream["rate"] / 20, stream["rate"] / 5]
        gains = [[band, gain_at_20_db(model, band, **stream)] for band in bands]
        cases.append({"stream": stream, "gains": gains})
    return cases


def streams_of(rate, **more):
    return [{"rate": rate, "dtype": dtype, **more} for dtype in ("float32", "complex128")]


def other_streams(rate, **more):
    return [
        {"rate": rate * 0.4, "dtype": "float64", **more},
        {"rate": rate / 4, "dtype": "complex64", "center": rate / 5, **more},
    ]


def write_twins(arrays):
    cases = {}
    for name, preset, dtype, channels in (
        ("real", "mains-twin", "float32", 1),
        ("complex", "hf-crashes-twin", "complex64", 1),
        ("real-array", "sferics-twin", "float32", 2),
        ("complex-array", "shrimp-twin", "complex64", 2),
    ):
        noise = NoiseGenerator(
            load_model(preset), seed=1, dtype=dtype, rate=RATE, channels=channels
        )
        np.save("site.npy", noise.generate(40_000 // channels))
        command(*f"twin site.npy --rate {RATE} --channel all --seed 1 --save {name}.toml".split())
        Path("site.npy").unlink()
        streams = streams_of(RATE, channels=channels) + other_streams(RATE, channels=channels)
        cases[name] = describe_model(f"{name}.toml", arrays, streams)
    return cases


def write_presets(arrays):
    import gsstream_configs

    cases = {}
    for path in sorted(Path(gsstream_configs.__file__).with_name("models").glob("*.toml")):
        earlier = V1 / "presets" / path.name
        if earlier.exists() and earlier.read_text() == path.read_text():
            continue
        shutil.copy(path, path.name)
        rate = tomllib.loads(path.read_text()).get("rate", RATE)
        streams = streams_of(RATE if path.stem in SPARSE_PRESETS else rate)
        streams += other_streams(rate) if path.stem.endswith("twin") else []
        cases[path.stem] = describe_model(path.name, arrays, streams)
    return cases


def write_models(arrays):
    monitor_input(20_000, "float64").astype("i1").tofile("harbour.bin")
    cases = {}
    for name, text in MODELS.items():
        Path(f"{name}.toml").write_text(f"version = 1\n{text}")
        if name != "recording":  # Saving would write the file's absolute path.
            save_model(load_model(f"{name}.toml"), f"{name}.toml", rate=RATE, force=True)
        streams = [*streams_of(RATE), {"rate": RATE, "dtype": "float64", "channels": 2}]
        streams += other_streams(RATE) if name in ("nested", "recording") else []
        cases[name] = describe_model(f"{name}.toml", arrays, streams)
    return cases


def stored_model(name):
    """A preset, or a model file of v2/. A recording is copied to the current folder."""
    if name == "models/recording":
        copy_in("models/harbour.bin")
        return gsstream.RecordingModel(file="harbour.bin", file_format="ri8", file_rate=RATE)
    return load_model(V2 / f"{name}.toml" if "/" in name else name)


def write_generators(arrays):
    cases = {}
    for name, stream in {
        **{f"models/{name}": {"dtype": "float32"} for name in MODELS},
        "models/array": {"dtype": "complex64", "channels": 2},
        "twins/real": {"dtype": "complex64", "rate": 2000, "center": 1500},
        "twins/complex": {"dtype": "complex128"},
        "twins/real-array": {"dtype": "float32", "channels": 2, "rate": 6000},
        "paper": {"dtype": "float64", "channels": 3},
        "class-c": {"dtype": "float32", "channels": 2},
    }.items():
        stream, label = {"rate": RATE, **stream}, name.replace("/", "-")
        noise = NoiseGenerator(stored_model(name), seed=5, **stream)
        noise.generate(1777)
        save_checkpoint(noise, f"{label}.checkpoint")
        cases[label] = stream
        arrays[f"generators/{label}"] = noise.generate(FOLLOWING)
    move_checkpoints(Path.cwd(), FOLDER)
    return cases


def signal_of(dtype, channels):
    signal = tone(3000, dtype)
    return signal if channels == 1 else np.stack([signal / (1 + k) for k in range(channels)], 1)


def write_injectors(arrays):
    cases = {}
    for name, dtype, channels, level, fixed in (
        ("mains-twin", "float32", 1, {"snr_db": 20}, {}),
        ("twins/real", "complex64", 1, {"snr_db": 10, "band": "-500:500"}, {"center": 1000}),
        ("twins/complex-array", "complex64", 2, {"ebn0_db": 8, "bit_rate": 1200}, {}),
        ("models/recording", "float64", 1, {"snr_db": 15, "band": [300, 3000]}, {}),
        ("paper", "float32", 1, {"snr_db": 5}, {"antenna": 1, "antennas": 2}),
    ):
        fixed, label = {"rate": RATE, **fixed}, name.replace("/", "-")
        injector = Injector(stored_model(name), seed=9, **level, **fixed)
        signal = signal_of(dtype, channels)
        injector.process(signal[:1001])
        save_checkpoint(injector, f"{label}.checkpoint")
        arrays[f"injectors/{label}"] = injector.process(signal[1001:])[::8]
        cases[label] = {"signal": [dtype, channels], "fixed": fixed, "level": injector.level}
        cases[label] |= {"gain": injector.gain, "achieved": injector.achieved()}
    move_checkpoints(Path.cwd(), FOLDER)
    return cases


def monitor_input(taken, dtype, channels=1, step_at=0, model=None):
    """`taken` and FURTHER samples, in integer steps. Those before `step_at` are quieter."""
    model = model or GSModel(**BURSTY).scaled(2)
    noise = NoiseGenerator(model, seed=11, dtype=dtype, channels=channels, rate=RATE)
    x = noise.generate(taken + FURTHER)
    x[:step_at] /= 1.6
    x[taken:] *= FURTHER_GAIN
    return np.clip(np.round(x.view(float)), -127, 127).view(dtype)


def twin_level(model, dtype):
    """The background of a twin's noise: a figure that another fit to the same stream shares."""
    noise = NoiseGenerator(model, seed=1, dtype=dtype, rate=RATE).generate(100_000)
    return measure_noise(noise).background_dbfs


def table_of(model):
    return model and json.loads(json.dumps(v1.table_of(model)))


def figures_of(analyser):
    if isinstance(analyser, NoiseMeter):
        return analyser.measurements().to_dict()
    if isinstance(analyser, OnlineEstimator):
        return analyser.estimate().to_dict()
    return {"model": table_of(analyser.model), "index": analyser.index}


def write_analysers(arrays):
    cases = {}

    def store(name, cls, dtype, taken, step_at=0, **settings):
        settings, x = {"rate": RATE, **settings}, monitor_input(taken, dtype, 1, step_at)
        analyser, fresh = cls(**settings), cls(**settings)
        analyser.update(x[:1000])
        analyser.gap(*[] if cls is OnlineTwin else [10])
        analyser.update(x[1000:taken])
        save_checkpoint(analyser, f"{name}.checkpoint")
        cases[name] = case = {"class": cls.__name__, "settings": settings}
        case |= {"input": [taken, dtype, 1, step_at], "then": figures_of(analyser)}
        for key, each in ("later", analyser), ("afresh", fresh):
            each.update(x[taken:])
            if cls is OnlineTwin:
                each.finish()
            is_twin = cls is OnlineTwin and each.model
            case[key] = twin_level(each.model, dtype) if is_twin else figures_of(each)

    store("meter-early", NoiseMeter, "float64", 9000)
    store("meter-settled", NoiseMeter, "float64", 28_000, half_life=60_000)
    store("meter-band", NoiseMeter, "complex128", 52_000, half_life=60_000, band="-200:500")
    store("estimator-early", OnlineEstimator, "complex128", 6000, method="auto")
    store("estimator-auto", OnlineEstimator, "float64", 70_000, method="auto", half_life=60_000)
    store("estimator-alarm", OnlineEstimator, "float64", 110_000, 40_000, method="ecf", order=2)
    store("twin-early", OnlineTwin, "complex128", 14_000)
    store("twin-settled", OnlineTwin, "float64", 68_000, half_life=60_000)
    return cases


def resume_monitor(case):
    """The status, and two reports: one sample after the checkpoint, and at the end."""
    reports = []
    keys = case["keys"] | {"every": case["taken"] + 1}
    return run_block("estimator", **keys, on_report=reports.append), reports


def write_monitors(arrays):
    from gsstream_blocks.estimator import Estimator

    cases = {}
    for name, taken, dtype, channels, step_at, keys in (
        (
            "twin",
            68_000,
            "float64",
            1,
            0,
            {"save": "twin.toml", "half_life": "10s", "method": "auto"},
        ),
        ("twin-in-hand", 36_000, "float64", 1, 0, {"save": "in-hand.toml", "method": "ecf"}),
        ("band", 100_000, "float64", 1, 40_000, {"band": "2k:2.7k", "order": 2, "start": "250ms"}),
        ("channels", 12_000, "complex128", 2, 0, {"channels": 2, "method": "auto"}),
    ):
        # This one has a mains cycle and is not GS, so "auto" settles on another method.
        site = load_model("mains-twin").scaled(300) if name == "twin" else None
        x = monitor_input(taken, dtype, channels, step_at, site)
        x.view(float).astype("i1").tofile(f"{name}.bin")
        keys |= {"input": f"{name}.bin", "format": "ci8" if x.dtype.kind == "c" else "ri8"}
        keys |= {"rate": RATE, "buffer": 2000, "every": 34_000}
        keys |= {"log": f"{name}.jsonl", "checkpoint": f"{name}.checkpoint"}
        run_until_crash(Estimator, "estimator", keys, None, at=taken)
        skipped = 2000 if "start" in keys else 0
        cases[name] = case = {"keys": keys, "taken": taken - skipped}
        with scratch_copy():
            status, (case["then"], case["later"]) = resume_monitor(case)
            case["status"] = {key: status[key] for key in ("index", "samples", "alarms", "lost")}
            if "save" in keys:
                case["twin_level"] = twin_level(load_model(keys["save"]), dtype)
        further = x[taken:].reshape(FURTHER, -1)[:, 0] / 128
        case["afresh"] = measure_noise(further, rate=RATE, band=keys.get("band")).to_dict()
    return cases


def capture(type_name, target, **keys):
    """Every message that a block sends on the socket of its key `target`."""
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.rcvtimeo = 120_000
        socket.bind("tcp://127.0.0.1:0")
        keys[target] = f"push+{socket.last_endpoint.decode()}?bind=false"
        block = threading.Thread(target=run_block, args=[type_name], kwargs=keys, daemon=True)
        block.start()
        messages = [socket.recv_multipart()]
        while msgpack.unpackb(messages[-1][0])["type"] != "end":
            messages.append(socket.recv_multipart())
        block.join()
    return messages


def stored_messages(name):
    return msgpack.unpackb((V2 / "wire" / f"{name}.msgpack").read_bytes())


def write_wire(arrays):
    Path("channels.msgpack").write_bytes(msgpack.packb(capture("source", "output", **WIRE_SOURCE)))
    with scratch_copy():
        np.save("x.npy", monitor_input(10_000, "float64") / 128)
        messages = capture("estimator", "publish", input="x.npy", rate=RATE, order=2, interval=999)
    Path("estimate.msgpack").write_bytes(msgpack.packb(messages[-2:]))
    with scratch_copy(), publishing(messages[-2:]) as mirror:
        run_block("source", mirror=mirror, seed=7, rate=RATE, samples=FOLLOWING, output="x.npy")
        arrays["wire/mirrored"] = np.load("x.npy")


@contextlib.contextmanager
def publishing(messages):
    """The address of a stand-in for a monitor, which sends these to the first mirror that joins."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.sndtimeo, socket.linger = 60_000, 0
        socket.bind("tcp://127.0.0.1:0")
        address = f"pull+{socket.last_endpoint.decode()}"
        sender = threading.Thread(target=lambda: [socket.send_multipart(m) for m in messages])
        sender.start()
        try:
            yield address
        finally:
            sender.join()


def write_blocks(arrays):
    from gsstream_blocks.injector import InjectorBlock
    from gsstream_blocks.source import Source

    copy_in("twins/real.toml", "twins/real-array.toml", "models/harbour.bin")
    copy_in("models/recording.toml")
    np.round(100 * signal_of("float64", 2)).astype("i1").tofile("signal.i8")
    source = {"samples": 9000}
    injector = {"input": "signal.i8", "loop": True, "samples": "1125ms", "snr_db": 20}
    cases = {}
    for name, live_change, keys in (
        ("source-mirror", None, source | {"mirror": "ipc://monitor"}),
        (
            "source-channels",
            {"parts.stable.alpha": 1.9},
            source | {"model": "class-b", "channels": 2},
        ),
        ("source-resample", None, source | {"model": "shrimp-graysreef", "resample": True}),
        ("injector-mirror", None, injector | {"mirror": "ipc://monitor"}),
        ("injector-preset", {"snr_db": 10}, injector | {"model": "mains-twin", "band": "2k:3k"}),
        ("injector-twin", {"band": [300, 900]}, injector | {"model": "real.toml", "start": 10}),
        ("injector-channels", None, injector | {"model": "real-array.toml", "channels": 2}),
        ("injector-recording", {"snr_db": 10}, injector | {"model": "recording.toml"}),
    ):
        type_name = name.partition("-")[0]
        keys |= {"seed": 7, "rate": RATE, "buffer": 1000}
        keys |= {"output": f"{name}.npy", "checkpoint": f"{name}.checkpoint"}
        block = Source if type_name == "source" else InjectorBlock
        if "mirror" in keys:
            with publishing(stored_messages("estimate")[:1]) as mirror:
                has_twin = lambda status: status["mirror"]["updates"]  # noqa: E731
                run_until_crash(block, type_name, keys | {"mirror": mirror}, None, ready=has_twin)
        else:
            run_until_crash(block, type_name, keys, live_change)
        move_checkpoints(Path.cwd(), FOLDER)
        with scratch_copy():
            move_checkpoints(FOLDER, Path.cwd())
            status = run_block(type_name, **keys)
            arrays[f"blocks/{name}"] = np.load(keys["output"])[CRASH_AT::12]
        del status["pid"], status["throughput"]
        if "mirror" in keys:
            del status["mirror"]["age"]
        cases[name] = {"type": type_name, "keys": keys, "status": status}
    return cases


def write_pipeline(arrays):
    copy_in("twins/real.toml")
    Path("pipeline.toml").write_text(PIPELINE)
    with scratch_copy():
        status = run_pipeline("pipeline.toml")["channel"]
        arrays["pipeline/noisy"] = np.load("noisy.npy")[::16]
    return {key: status[key] for key in ("samples", "rate", "gain", "background_ebn0_db")}


def write_recording(arrays):
    change = {"at": "5ms", "model": "class-b"}
    keys = {"model": V2 / "twins/complex-array.toml", "dtype": "complex64", "schedule": [change]}
    run_block("source", **keys, seed=7, samples=100, output="noise.sigmf-meta")


def write_sweep(arrays):
    copy_in("twins/real.toml")
    return v1.write_sweep(arrays, SWEEP)


def write_margin(arrays):
    copy_in("twins/real.toml")
    np.full(4000, 8000, "<i2").tofile("tx.s16")
    with scratch_copy():
        result = json.loads(command(*MARGIN))
        lines = Path("runs.csv").read_bytes().splitlines(keepends=True)
    Path("finished.csv").write_bytes(b"".join(lines))
    Path("runs.csv").write_bytes(b"".join(lines[:1] + lines[1::2]))
    return {"result": result, "missing": len(lines[2::2])}


def write_surface():
    """Adds what no signature shows. Only the release is asked, so its internals may be used."""
    from gsstream.runtime.block import BLOCKS
    from gsstream.runtime.spec.keys import KEYS
    from gsstream.web.metrics import BlockCollector
    from gsstream.web.routes import make_application

    types = ("source", "injector", "estimator", "sink")
    keys = {name: list(BLOCKS.find(name).Settings.__struct_fields__) for name in types}
    rules = make_application(None, {}).wildcard_router.rules
    text = surface_text(
        keys={"every block": sorted(KEYS), **keys},
        metrics={family.name: family.type for family in BlockCollector([]).collect()},
        http={"routes": [rule.matcher.regex.pattern for rule in rules]},
    )
    (V2 / "surface.json").write_text(text + "\n")


def main():
    writers = (
        *(write_twins, write_presets, write_models, write_generators, write_injectors),
        *(write_analysers, write_monitors, write_wire, write_blocks, write_pipeline),
        *(write_recording, write_sweep, write_margin),
    )
    v1.write_release(V2, "0.2.0", writers)
    write_surface()


if __name__ == "__main__":
    main()
