import json
import subprocess
import sys

import msgpack
import numpy as np
import pytest
import soundfile
import zmq

from gsstream import NoiseGenerator, load_model
from tests.processes import ANY_PORT

PAPER = load_model("paper")


def noise(count, dtype="float32", model=PAPER):
    return NoiseGenerator(model, seed=7, dtype=dtype).generate(count)


def last_json(process):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(process.finish().splitlines()[-1], parse_constant=refuse)


def test_help_imports_nothing_heavy():
    probe = "import sys, gsstream.cli; print({'numpy', 'numba', 'scipy', 'zmq'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe]) == b"set()\n"


def test_generate_writes_the_librarys_samples(launch, tmp_path):
    options = ("-n", "1e4", "--seed", 7, "--rate", "48k", "--gamma-s", 30, "--correlation", "1,0.7")
    launch("generate", "x.wav", "x.npy", "x.f32", *options).finish()
    expected = noise(10_000, model=PAPER.replace(gamma_s=30, correlation=[1, 0.7]))
    samples, rate = soundfile.read(tmp_path / "x.wav", dtype="float32")
    assert rate == 48_000
    for stored in (samples, np.load(tmp_path / "x.npy"), np.fromfile(tmp_path / "x.f32", "f4")):
        assert np.array_equal(stored, expected)


def test_a_pipe_is_complex_by_default_and_a_drawn_seed_is_reported(launch):
    source = launch("generate", "-", "-n", 100)
    samples = source.finish()
    again = NoiseGenerator(PAPER, seed=int(source.wait_for(r"seed (\d+)")), dtype="complex64")
    assert samples == again.generate(100).tobytes()


def test_a_recording_gives_the_same_estimate_through_a_socket(launch, recordings):
    path = recordings / "shrimp_hawaii_pm05.wav"
    direct = last_json(launch("monitor", path, "--json"))
    sender = launch("record", path, f"push+{ANY_PORT}", "--buffer", 1001)
    relayed = last_json(launch("monitor", f"pull+{sender.sends_on()}", "--json"))
    assert direct["samples"] == 223_255
    assert direct["model"]["gamma_s"] > 0
    assert direct["measured"] == relayed["measured"]
    # A live input's fits run beside the stream, so its estimate is close and not the same.
    for name in ("alpha", "gamma_g", "gamma_s", "rho"):
        assert abs(direct["model"][name] - relayed["model"][name]) < 2 * direct["stderr"][name]


def test_estimates_are_printed_logged_and_published(launch, open_socket, tmp_path):
    np.save(tmp_path / "x.npy", noise(200_000))
    monitor = launch(
        *("monitor", "x.npy", "--every", "100k", "--log", "log.jsonl"),
        *("--publish", f"pub+{ANY_PORT}?wait=1"),
    )
    subscriber = open_socket(zmq.SUB, monitor.sends_on(), subscribe=b"")
    published = [msgpack.unpackb(subscriber.recv_multipart()[0]) for _ in range(3)]
    table = monitor.finish().decode()
    logged = [json.loads(line) for line in (tmp_path / "log.jsonl").read_text().splitlines()]
    assert [(m["type"], m["index"]) for m in published] == [
        *(("estimate", 100_000), ("estimate", 200_000), ("end", 200_000))
    ]
    assert [entry["model"] for entry in logged] == [m["model"] for m in published[:2]]
    assert abs(logged[1]["model"]["alpha"] - 1.2) < 4 * logged[1]["stderr"]["alpha"]
    assert f"{logged[1]['model']['alpha']:.4g}" in table


def test_silence_gives_nulls_not_numbers(launch, tmp_path):
    np.save(tmp_path / "x.npy", np.zeros(50_000))
    estimate = last_json(launch("monitor", "x.npy", "--json"))
    assert estimate["model"]["alpha"] is None
    assert estimate["warnings"]
    launch("fit", "x.npy", "--save", "m.toml").finish(2)
    assert not (tmp_path / "m.toml").exists()


def test_record_fit_replay(launch, tmp_path):
    soundfile.write(tmp_path / "x.wav", noise(100_000), 8000, "FLOAT")
    fitted = last_json(launch("fit", "x.wav", "--json", "--save", "m.toml"))
    assert abs(fitted["model"]["rho"] - 0.5) < 4 * fitted["stderr"]["rho"]
    launch("generate", "y.wav", "--model", "m.toml", "-n", 500, "--seed", 7).finish()
    samples, rate = soundfile.read(tmp_path / "y.wav", dtype="float32")
    assert rate == 8000
    assert np.array_equal(samples, noise(500, model=PAPER.replace(**fitted["model"])))

    noise(100_000).tofile(tmp_path / "x.f32")
    with (tmp_path / "x.f32").open("rb") as pipe:
        piped = last_json(launch("fit", "-", "--format", "rf32_le", "--json", stdin=pipe))
    assert piped["model"] == fitted["model"]


def test_a_format_goes_to_the_ends_that_need_it(launch, tmp_path):
    np.int16([16384, -32768]).tofile(tmp_path / "x.bin")
    launch("record", "x.bin", "x.npy", "--format", "ri16_le").finish()
    stored = np.load(tmp_path / "x.npy")
    assert stored.tolist() == [0.5, -1]
    np.save(tmp_path / "y.npy", 4 * stored)
    clipping = launch("record", "y.npy", "-", "--format", "ri8")
    assert clipping.finish() == np.int8([127, -128]).tobytes()
    assert "2 samples clipped" in clipping.log


def test_presets_are_listed(launch):
    assert b"shrimp-hawaii" in launch("presets").finish()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("generate x.f32 --alpha -1", "alpha"),
        ("generate x.f32 --alpa 1", "--alpha"),
        ("generate x.f32 -n lots", "lots"),
        ("generate x.f32 --seed -1", "seed"),
        ("generate kept.f32 -n 5", "--force"),
        ("generate no/x.f32 -n 5", "folder"),
        ("generate x.f32 --dtype complex64 -n 5", "complex"),
        ("generate tcp://127.0.0.1:0", "push+tcp"),
        ("record kept.f32 kept.f32 --force", "named twice"),
        ("record kept.f32 x.f32 --realtime", "--rate"),
        ("inject kept.f32 x.f32 --snr-db 1 --gsnr-db 1", "not both"),
        ("monitor absent.wav", "absent.wav"),
        ("monitor kept.f32 --method best", "best"),
        ("fit kept.f32 --save kept.f32", "--force"),
        ("generate x.f32 -n 10s", "--rate"),
        ("generate x.f32 --mirror localhost:5560", "tcp://HOST:PORT"),
        ("record kept.f32 x.f32 --start 10", "leaves nothing"),
        ("record kept.f32 x.f32 --append", "log"),
        ("run absent.toml", "absent.toml"),
    ],
)
def test_a_mistake_exits_2_with_one_line_and_harms_nothing(command, tmp_path, arguments, cause):
    (tmp_path / "kept.f32").write_bytes(bytes(40))
    code, output, log = command(arguments + " --seed 1" * ("gen" in arguments and cause != "seed"))
    assert (code, output, log.count("\n")) == (2, "", 1)
    assert cause in log
    assert [(path.name, path.stat().st_size) for path in tmp_path.iterdir()] == [("kept.f32", 40)]
