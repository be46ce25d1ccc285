import re

import numpy as np
import pytest
from scipy import signal

from gsstream import Estimate, GSModel, NoiseGenerator
from gsstream.estimation.assessment import assess
from gsstream.plots.report import render_report
from gsstream.plots.verdict import judge

MODEL = GSModel(alpha=2.5, gamma_g=1, gamma_s=6, rho=0.8, correlation=[1, 0.8])
WHITE = GSModel(alpha=2, gamma_g=1, gamma_s=1, rho=1)


def noise(model, count=50_000, seed=100, dtype="float64"):
    return NoiseGenerator(model, seed=seed, dtype=dtype).generate(count)


def judged(x, model):
    return judge(assess(lambda: [x], estimate_of(len(x), model)).differences)


def estimate_of(count, model=MODEL, **keys):
    return Estimate(model=model, samples=count, method="ml", **keys)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("model", [MODEL, WHITE])
def test_the_true_model_is_a_good_fit(model, dtype):
    assert judged(noise(model, dtype=dtype), model).grade == "good"


def test_chance_is_not_taken_for_a_misfit():
    wild = MODEL.replace(alpha=0.8, correlation=[1, 0.8, 0.6, 0.4, 0.2])
    grades = {judged(noise(wild, 4000, seed), wild).grade for seed in range(100, 120)}
    assert "open" in grades
    assert grades <= {"good", "open"}


def test_a_wrong_level_is_measured():
    x = np.random.default_rng(1).normal(0, 2 * 2**0.5, 200_000)
    found = judged(x, WHITE)
    assert found.grade == "poor"
    decibels = re.search(r"exceed is (\S+) dB too low", found.sentences[0])[1]
    assert float(decibels) == pytest.approx(6.02, abs=0.4)


def test_missing_impulses_are_a_poor_fit():
    found = judged(noise(MODEL), WHITE)
    assert found.headline.startswith("A poor fit: it misses the amplitudes, burst rate")
    assert "Only the recording has bursts." in found.sentences


def test_the_right_amplitudes_in_the_wrong_order_miss_the_bursts():
    found = judged(np.random.default_rng(1).permutation(noise(MODEL)), MODEL)
    assert found.grade == "partial"
    assert re.search("reproduces the amplitudes.*misses the burst rate, burst len", found.headline)


def test_a_coloured_background_misses_the_spectrum():
    x = signal.lfilter([0.6], [1, -0.8], noise(WHITE))
    assert judged(x, WHITE).headline.endswith("but misses the spectrum.")


def test_a_lone_impulse_is_mentioned():
    x = noise(WHITE)
    assert "largest" not in " ".join(judged(x, WHITE).sentences)
    x[7] = 600
    assert re.search(r"largest amplitude is (39|40)\.\d dB too low", judged(x, WHITE).sentences[-1])


def test_the_excerpt_leaves_out_what_the_fit_does():
    pieces = [np.float32([1, 2]), None, np.float32([3, np.inf]), np.zeros(40), np.float32([4])]
    x = assess(lambda: pieces, estimate_of(44, skipped=1, offset=1.0)).recorded
    np.testing.assert_array_equal(x, [0, 1, np.nan, 2, np.nan, 3])


def test_the_page_holds_intervals_warnings_a_verdict_and_six_plots():
    x = noise(MODEL, dtype="complex128")
    stderr = {"alpha": 0.1, "rho": 0.12, "correlation": [0, 0.01]}
    found = estimate_of(len(x), stderr=stderr, unknown=("gamma_s",), warnings=("a <tone>",))
    page = render_report(lambda: [x], found, name="$a$ <b>.wav", rate=1e4)
    for text in (
        "GS fit of $a$ &lt;b&gt;.wav",
        "50,000 complex samples at 10,000 Hz (5 s)",
        "<td>2.5</td><td>2.304 to 2.696</td>",
        "<td>0.5648 to 1</td>",
        "(gamma_s)</td><td>not determined",
        "a &lt;tone&gt;",
        "A good fit",
    ):
        assert text in page
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("pieces", "model", "words"),
    [
        ([], None, "No model"),
        ([np.full(9, np.nan)], None, "No model"),
        ([np.ones(3000, np.complex64)], None, "No model"),
        ([np.float32([1, -2, 3])], MODEL, "a longer recording is needed"),
    ],
)
def test_a_degenerate_recording_gets_a_plain_page(pieces, model, words):
    page = render_report(lambda: pieces, estimate_of(sum(map(len, pieces)), model), name="x")
    assert words in page
    assert not re.search(r"\b(nan|inf|None)\b", re.sub(r'src="[^"]*"', "", page))


def test_the_command_reports_on_a_real_recording(launch, recordings, tmp_path):
    launch("fit", recordings / "shrimp_hawaii_pm05.wav", "--report", "r.html").finish()
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "223,255 real samples at 44,100 Hz" in page
    assert "reproduces the amplitudes" in page
