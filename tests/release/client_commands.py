"""A user's program, written against release 0.1.0: the commands and their options."""

import contextlib
import io
import json
import logging
import sys
import tomllib
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx, raises  # noqa: PT013

from gsstream import __version__, load_model
from tests.release.client import ESTIMATE_KEYS, MODEL, noise
from tests.release.client_modules import write_own_study

MODEL_OPTIONS = "--model paper --alpha 1.5 --gamma-g 2 --gamma-s 4 --rho 0.6 --correlation 1,0.7"
TABLE_OPTIONS = "--channel I --iq --decimal , --encoding cp1252"


@contextlib.contextmanager
def loggers_restored():
    loggers = [logging.getLogger(name) for name in ("gsstream", "gsstream_blocks")]
    before = [(logger.handlers[:], logger.propagate, logger.level) for logger in loggers]
    try:
        yield
    finally:
        for logger, (handlers, propagate, level) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)


def gsstream(line, code=0):
    """Run the installed command in this process. Gives its output and its messages."""
    output, messages = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["gsstream", *line.split()]),
        mock.patch("gc.freeze"),  # The command expects its process to end.
        loggers_restored(),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(messages),
        raises(SystemExit) as leaving,
    ):
        entry_points(group="console_scripts")["gsstream"].load()()
    assert (leaving.value.code or 0) == code, messages.getvalue()
    return output.getvalue(), messages.getvalue()


def write_table(count):
    """A complex recording that is read rightly only with all of TABLE_OPTIONS."""
    x = np.round(noise(count, "complex128"), 3)
    rows = (f"{k % 3};{z.real:.3f};{z.imag:.3f}".replace(".", ",") for k, z in enumerate(x))
    Path("x.csv").write_text("\n".join(["µ;I;Q", *rows]), encoding="cp1252")
    return x


def use_help_presets_and_exit_codes():
    assert gsstream("--version")[0] == f"gsstream {__version__}\n"
    assert "generate" in gsstream("--help")[0]
    assert "--seed" in gsstream("generate -h")[0]
    listed = {line.split()[0] for line in gsstream("presets")[0].splitlines() if line}
    assert listed >= {"paper", "shrimp-hawaii", "class-a"}
    assert gsstream("generate x.npy --rho 2", code=2)[1].count("\n") == 1


def use_generate():
    gsstream(f"generate x.wav x.npy -n 2k --rate 48k {MODEL_OPTIONS} --seed 7 --threads 2")
    samples, rate = soundfile.read("x.wav", dtype="float32")
    assert rate == 48_000
    assert_array_equal(samples, noise(2000))
    assert_array_equal(np.load("x.npy"), samples)
    gsstream("generate x.npy -n 5", code=2)
    assert "seed" in gsstream("generate x.cf32 -n 5")[1]
    assert Path("x.cf32").stat().st_size == 40


def use_inject():
    signal, added = write_table(1000), noise(1000, "complex128", seed=8)
    start = f"inject x.csv y.npy --force {TABLE_OPTIONS} {MODEL_OPTIONS} --seed 8"
    gsstream(f"{start} --snr-db 10 --signal-power 160 --burst-log bursts.csv --burst-threshold 4")
    assert_allclose(np.load("y.npy"), signal + added, atol=1e-6)
    assert Path("bursts.csv").read_text().splitlines()[0].startswith("start,length,peak,seconds")
    lengths = np.loadtxt("bursts.csv", delimiter=",", skiprows=1, usecols=1)
    assert lengths.sum() == np.count_nonzero(abs(added) > 4 * 8**0.5)
    gsstream(f"{start} --gsnr-db 10 --signal-power 480 --clip 5")
    assert_allclose(np.load("y.npy").real, np.clip((signal + added).real, -5, 5), atol=1e-6)
    gsstream(f"{start} --off")
    assert_allclose(np.load("y.npy"), signal)


def use_record():
    x = write_table(100)
    gsstream(f"record x.csv y.npy {TABLE_OPTIONS}")
    assert_allclose(np.load("y.npy"), x)
    np.int8([64, -32]).tofile("x.bin")
    for command in ("record", "inject --off"):
        gsstream(f"{command} x.bin y.bin --input-format ri8 --output-format ri16_be --force")
        assert np.fromfile("y.bin", ">i2").tolist() == [16_384, -8192]


def use_monitor():
    write_table(4000)
    options = "--method ml --order 2 --half-life 1M --every 2k --json --log log.jsonl"
    output, _ = gsstream(f"monitor x.csv {TABLE_OPTIONS} {options} --publish pub+ipc://estimates")
    estimates = [json.loads(line) for line in output.splitlines()]
    assert estimates == [json.loads(line) for line in Path("log.jsonl").read_text().splitlines()]
    assert [(e["index"], e["method"]) for e in estimates] == [(2000, "ml"), (4000, "ml")]
    assert estimates[-1].keys() >= ESTIMATE_KEYS | {"rate", "index", "time", "truth"}
    assert estimates[-1]["model"]["gamma_g"] == approx(2, rel=0.1)
    assert gsstream(f"monitor x.csv {TABLE_OPTIONS} --interval 60 --order 2")[0].strip()


def use_the_options_of_every_block():
    gsstream("keygen lab")
    first_key = Path("lab.key").read_text()
    gsstream("keygen lab --force")
    assert Path("lab.key").read_text() != first_key
    noise(2000).tofile("x.bin")
    shared = (
        "--samples 1k --format rf32_le --rate 1M --realtime --buffer 500 --force"
        " --rotate-bytes 3k --rotate-seconds 3600 --control tcp://127.0.0.1:0 --insecure"
        " --key lab.key_secret --allow lab.key --server-key lab.key"
        " --http 127.0.0.1:0 --token a-long-enough-secret"
    )
    for name, ends in {
        "generate": f"generate.bin {MODEL_OPTIONS} --seed 7",
        "inject": "x.bin inject.bin --off",
        "record": "x.bin record.bin",
        "monitor": "x.bin --order 1 --log monitor.jsonl",
    }.items():
        line = f"{name} {ends} {shared} --dtype float32 --checkpoint {name}.checkpoint"
        _, messages = gsstream(line)
        for message in ("control on tcp://127.0.0.1:", "http://127.0.0.1:", "1,000 samples"):
            assert message in messages
        assert Path(f"{name}.checkpoint").read_bytes().startswith(b"gsstream checkpoint\n")
        if name != "monitor":
            parts = [np.fromfile(f"{name}-0000{part}.bin", "<f4") for part in (0, 1)]
            assert_array_equal(np.concatenate(parts), noise(1000))
    assert json.loads(Path("monitor-00000.jsonl").read_text())["samples"] == 1000


def use_fit():
    write_table(5000)
    Path("site.toml").touch()
    options = "--method ml --order 2 --json --save site.toml --report site.html --force"
    estimate = json.loads(gsstream(f"fit x.csv {TABLE_OPTIONS} {options} -n 4k --rate 8k")[0])
    assert estimate.keys() >= ESTIMATE_KEYS
    assert (estimate["samples"], estimate["rate"], estimate["method"]) == (4000, 8000, "ml")
    assert load_model("site.toml").to_dict() == estimate["model"]
    assert load_model("site.toml").gamma_g == approx(MODEL.gamma_g, rel=0.1)
    assert "x.csv" in Path("site.html").read_text(encoding="utf-8")
    noise(3000).tofile("x.bin")
    assert "2,000" in gsstream("fit x.bin --format rf32_le --samples 2k --order 1")[0]


def use_compare():
    write_table(3000)
    Path("best.toml").touch()
    options = "--kinds gaussian --threshold 2 --order 1 --seed 1 --json --rate 8k --samples 2500"
    files = "--plot ranking.svg --save best.toml --force"
    result = json.loads(gsstream(f"compare x.csv {TABLE_OPTIONS} {options} {files}")[0])
    assert (result["samples"], result["threshold"], result["rate"]) == (2500, 2, 8000)
    stored = tomllib.loads(Path("best.toml").read_text())
    assert stored.items() >= {**result["ranking"][0]["model"], "rate": 8000}.items()
    assert "<svg" in Path("ranking.svg").read_text(encoding="utf-8")
    noise(3000).tofile("x.bin")
    assert "2,000" in gsstream("compare x.bin --format rf32_le -n 100", code=2)[1]


def use_run():
    Path("site.toml").write_text(
        '[blocks.copy]\ntype = "sink"\ninput = "x.npy"\noutput = "y.f32"\n[blocks.source]\n'
    )
    np.save("x.npy", noise(100))
    options = "--only copy --http 127.0.0.1:0 --token a-long-enough-secret"
    assert "http://127.0.0.1:" in gsstream(f"run site.toml {options}")[1]
    assert_array_equal(np.fromfile("y.f32", "<f4"), noise(100))


def use_sweep():
    from distributed import LocalCluster

    write_own_study()
    Path("out.csv").write_text("something else")
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        gsstream(f"sweep study.toml --out out.csv --force --scheduler {cluster.scheduler_address}")
    finished = Path("out.csv").read_bytes()
    assert finished.count(b"\n") == 5
    assert "square" in gsstream("sweep study.toml --out out.csv --workers 1")[0]
    assert Path("out.csv").read_bytes() == finished
