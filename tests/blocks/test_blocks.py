"""Blocks on arrays, with no transport."""

from itertools import pairwise

import numpy as np
import pytest

from gsstream import NoiseGenerator, OnlineEstimator, load_model
from gsstream.formats.storage import checkpoints
from gsstream.runtime.delay import DelayCompensator
from gsstream.runtime.schedule import Schedule
from gsstream.streams import Buffer
from gsstream_blocks.estimator import Estimator
from gsstream_blocks.injector import InjectorBlock
from gsstream_blocks.sinks import Sink
from gsstream_blocks.source import Source
from tests.processes import until

PAPER = load_model("paper")
NOISE = NoiseGenerator(PAPER, seed=9).generate(80_000)
CASES = [
    (Source, {"seed": 1}, {"model": "class-a"}),
    (InjectorBlock, {"seed": 1, "snr_db": 10}, {"gsnr_db": 3, "rho": 0.1}),
    (Estimator, {}, {"half_life": 50_000}),
    (Sink, {}, {}),
]


def results(block):
    return [report["model"] for report in block.reports(final=True)]


def drive(block, schedule, cuts):
    outputs = []
    for start, stop in pairwise(cuts):
        buffer = Buffer(NOISE[start:stop], start)
        outputs += [out.samples for out in DelayCompensator(block, schedule).process(buffer)]
    return np.concatenate(outputs)


@pytest.mark.parametrize(("kind", "settings", "update"), CASES)
def test_cuts_and_a_checkpoint_do_not_change_the_result(kind, settings, update):
    def fresh():
        block = kind(kind.Settings(**settings))
        schedule = Schedule(block)
        schedule.add(update, 30_001)
        return block, schedule

    whole, schedule = fresh()
    expected = drive(whole, schedule, [0, len(NOISE)])
    first, schedule = fresh()
    head = drive(first, schedule, [0, 0, 1, 30_001, 30_001, 50_000])
    second, _ = fresh()
    second.set_state(checkpoints.unpack(checkpoints.pack(first.get_state())))
    rest = drive(second, Schedule(second, 50_000), [50_000, len(NOISE)])
    assert np.array_equal(np.concatenate([head, rest]), expected)
    assert (second.parameters(), results(second)) == (whole.parameters(), results(whole))


def test_no_window_of_the_estimator_spans_a_gap():
    block, direct, joined = Estimator(Estimator.Settings()), OnlineEstimator(), OnlineEstimator()
    for start in range(0, len(NOISE), 100):
        piece = NOISE[start : start + 90]
        block.observe(Buffer(piece, start, lost=10 * bool(start)))
        block.process(piece)
        direct.update(piece)
        direct.gap(10)
        joined.update(piece)
    assert results(block) == [direct.estimate().to_dict()["model"]]
    assert direct.estimate().model != joined.estimate().model


def test_an_alarm_is_reported_at_once_with_the_streams_index():
    block, start = Estimator(Estimator.Settings(interval=1e9)), 2**40
    noise = NoiseGenerator(PAPER, seed=2)
    before = noise.generate(400_000)
    noise.set_model(PAPER.scaled(10))
    block.observe(Buffer(before, start))
    block.process(before)
    assert block.reports() == []
    block.process(noise.generate(100_000))
    (alarm,) = until(block.reports)[0]["alarms"]  # It is worked out beside the stream.
    assert abs(alarm - start - 400_000) < 50_000


def test_a_change_for_now_survives_a_restart_of_the_sender():
    block = InjectorBlock(InjectorBlock.Settings(seed=1))
    schedule = Schedule(block, position=1_000_000)
    schedule.add({"enabled": False})
    buffer = Buffer(NOISE[:10], 0, restart=True)
    (passed,) = DelayCompensator(block, schedule).process(buffer)
    assert passed.changes == ({"at": 0, "params": {"enabled": False}},)
    assert np.array_equal(passed.samples, NOISE[:10])
