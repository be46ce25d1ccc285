"""The online estimator as a stream passes: cuts, gaps, state, steps and alarms."""

import numpy as np
import pytest

from gsstream import InputError, NoiseGenerator, OnlineEstimator, load_checkpoint, save_checkpoint
from gsstream.monitor.alarm.detector import ChangeDetector
from tests.estimation.cases import P2, P5, agrees, noise, online, says, tracker_of
from tests.estimation.likeness import magnitudes, rate_and_length

HALF_LIFE = 20_000


def stepped(before, after, counts):
    source = NoiseGenerator(before, seed=3)
    first = source.generate(counts[0])
    source.set_model(after)
    return first, source.generate(counts[1])


@pytest.mark.parametrize("method", ["ecf", "ml", "apd"])
def test_cuts_questions_and_a_checkpoint_change_nothing(method, tmp_path):
    x, settings = noise(P2, 150_000), {"method": method, "half_life": 50_000}
    first, second = OnlineEstimator(**settings), OnlineEstimator(**settings)
    pieces = np.split(x, [0, 1, 8, 8, 1000, 70_001, 131_072])
    for piece in pieces[:6]:
        first.update(piece)
    first.estimate()
    save_checkpoint(first, tmp_path / "state")
    load_checkpoint(second, tmp_path / "state")
    for piece in pieces[6:]:
        second.update(piece)
    assert second.estimate().to_dict() == online(x, **settings).to_dict()


def test_an_initial_fit_that_goes_on_for_rare_bursts_resumes_and_hands_over(tmp_path):
    x = noise(rare := P5.replace(rho=0.99), 1_500_000)
    first, second = OnlineEstimator(), OnlineEstimator()
    first.update(x[:140_000])
    assert tracker_of(first.get_state())["segment"]["initial_fit_ends"]
    save_checkpoint(first, tmp_path / "state")
    load_checkpoint(second, tmp_path / "state")
    second.update(x[140_000:])
    assert "bank" in tracker_of(second.get_state())["segment"]["accumulator"]
    assert second.estimate().to_dict() == online(x).to_dict()
    assert agrees(second.estimate(), rare)


def test_a_damaged_state_is_refused_and_changes_nothing():
    estimator = OnlineEstimator()
    estimator.update(noise(P2, 2000))
    before, state = estimator.estimate().to_dict(), OnlineEstimator().get_state()
    del tracker_of(state)["refits"]["tokens"]
    with pytest.raises(InputError, match="damaged"):
        estimator.set_state(state)
    assert estimator.estimate().to_dict() == before


def test_the_state_does_not_grow(tmp_path):
    estimator, source, sizes = OnlineEstimator(), NoiseGenerator(P2, seed=1), []
    for count in (2**18, 2**22):
        estimator.update(source.generate(count))
        save_checkpoint(estimator, tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]


def test_no_window_spans_a_gap():
    pieces = noise(P2, 60_000).reshape(-1, 4) * np.resize([1, -1], (15_000, 1))
    estimator = OnlineEstimator(order=2)
    for piece in pieces:
        estimator.update(piece)
        estimator.gap(10)
    assert agrees(estimator.estimate(), P2)
    assert not agrees(online(pieces.ravel(), order=2), P2)


def test_real_samples_cannot_follow_complex_ones():
    estimator = OnlineEstimator()
    estimator.update([1j])
    with pytest.raises(InputError, match="reset"):
        estimator.update([1.0])


STEPS = {
    "up 40 dB": P5.scaled(100),
    "down 40 dB": P5.scaled(0.01),
    "order": P2,
    "shape": P5.replace(alpha=1.8, gamma_s=6, rho=0.8),
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("method", ["ecf", "ml"])
def test_a_step_is_followed_within_five_half_lives(method, step):
    estimator = OnlineEstimator(method=method, half_life=HALF_LIFE)
    for part, model in zip(
        stepped(P5, STEPS[step], (90_000, 5 * HALF_LIFE)), (P5, STEPS[step]), strict=True
    ):
        estimator.update(part)
        assert agrees(estimator.estimate(), model)


def test_noise_that_keeps_changing_gets_few_fits_and_a_jump_in_level_is_still_followed():
    estimator, source = OnlineEstimator(half_life=4096), NoiseGenerator(P2, seed=1)
    for turn in range(100):
        source.set_model(P2.replace(correlation=[1, 0.7 * (-1) ** turn]))
        estimator.update(source.generate(4096))
    assert 4 <= tracker_of(estimator.get_state())["changes"] < 25
    source.set_model(louder := P2.scaled(100))
    estimator.update(source.generate(5 * 4096))
    assert agrees(estimator.estimate(), louder)


def test_without_a_half_life_a_step_is_reported_and_one_can_be_set_live():
    before, after = stepped(P2, louder := P2.scaled(10), (131_072, 231_072))
    estimator = OnlineEstimator()
    estimator.update(before)
    estimator.update(after[:131_072])
    assert says(estimator.estimate(), "set half_life")
    estimator.half_life = HALF_LIFE
    estimator.update(after[131_072:])
    assert agrees(estimator.estimate(), louder)


@pytest.mark.parametrize("model", [P2, P5], ids=["p2", "p5"])
def test_one_alarm_follows_a_step_of_rho_and_counts_lost_samples(model):
    estimator = OnlineEstimator()
    estimator.gap(10**10)
    for part in stepped(model, model.replace(rho=0.8), (300_000, 200_000)):
        estimator.update(part)
    (alarm,) = estimator.estimate().alarms
    assert 0 < alarm - 10**10 - 300_000 < 50_000


@pytest.mark.parametrize("model", [P5, P5.replace(alpha=0.7, rho=0.99)], ids=["common", "rare"])
def test_stationary_noise_raises_no_alarm(model):
    detector, source = ChangeDetector(), NoiseGenerator(model, seed=1)
    for _ in range(20):
        detector.update(source.generate(10**6), 0)
    assert detector.alarms == []


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_burst_statistics_are_those_that_counting_gives(dtype):
    bursts = online(x := noise(P2, dtype=dtype)).bursts
    rate, length = rate_and_length(magnitudes(x), bursts["threshold"])
    # The histogram's bins are 4 % wide, and it interpolates within one.
    assert [bursts["rate"], bursts["mean_icl"]] == pytest.approx([rate, length], rel=0.03)
    assert bursts["mean_cil"] == pytest.approx(1 / rate - length, rel=0.03)
