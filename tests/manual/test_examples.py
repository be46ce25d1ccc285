"""The programs in examples/ run, and show what they say."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import gsstream

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a program in the test's folder, and give the decimal numbers of each line it prints."""

    def run_program(path, *arguments):
        monkeypatch.setattr(sys, "argv", [path, *arguments])
        runpy.run_path(str(ROOT / path))
        lines = capsys.readouterr().out.splitlines()
        return [[float(number) for number in re.findall(r"-?\d+\.\d+", line)] for line in lines]

    monkeypatch.chdir(tmp_path)
    return run_program


@pytest.fixture
def recording(tmp_path):
    """Gaussian noise at -40 dBFS, whose twin is quick to fit."""
    noise = np.random.default_rng(1).normal(scale=0.01, size=16_000)
    gsstream.write_recording(tmp_path / "site.wav", noise, 8000)
    return "site.wav"


def test_the_twin_has_the_level_of_its_recording(run, recording):
    *_, recorded, made = run("examples/twin_of_a_recording.py", recording)
    assert recorded == pytest.approx([-40, 1.05], abs=0.2)
    assert made == pytest.approx(recorded, abs=0.3)
    samples, rate = gsstream.read_recording("twin.wav")
    assert len(samples) == 60 * rate
    assert gsstream.load_model("twin.toml").kind == "sum"


def test_a_blanker_helps_against_lone_impulses(run):
    _, gaussian, class_a, bursty = run("examples/blanker_error_rate.py")
    theory = norm.sf(np.sqrt(2 * 10**0.6))
    assert gaussian == pytest.approx([theory] * 2, abs=4 * np.sqrt(theory / 50_000))
    assert class_a[1] < class_a[0] / 10
    assert bursty[1] > bursty[0] / 2


def test_the_variance_helps_a_soft_decoder(run):
    (plain,), (blanked,), (suppressed,), (weighted,) = run("examples/soft_decoding.py")
    assert weighted < 0.85 * suppressed
    assert suppressed < blanked / 5 < plain / 5


def test_the_meter_follows_the_changing_channel(run):
    levels = [level for level, _ in run("examples/changing_channel.py")]
    assert levels == pytest.approx([-33] * 3 + [-23] * 3, abs=0.5)


def test_the_readmes_picture_can_be_drawn(run, recording, tmp_path):
    import matplotlib

    with matplotlib.rc_context():
        run("docs/images/twin.py", recording, "shrimp-twin", "twin.png")
    assert (tmp_path / "twin.png").read_bytes().startswith(b"\x89PNG")


def test_the_gate_for_pytest_fails_a_worse_receiver():
    example = runpy.run_path(str(ROOT / "examples/test_margin.py"))
    gate = example["test_the_receiver_copes_with_shrimp"]
    gate()
    gate.__globals__["receiver"] = lambda x: np.mean(x[::8] * example["BITS"] < 0)
    with pytest.raises(AssertionError, match="The error rate reaches"):
        gate()


def test_the_data_loader_repeats_nothing(launch):
    printed = launch(ROOT / "examples/data_loader.py", program=sys.executable).finish()
    assert "1536 items, of which 1536 differ" in str(printed)
