"""Levels for real converters: dBFS, louder bursts, and room for them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gsstream import (
    Injector,
    InputError,
    NoiseGenerator,
    inject,
    load_model,
    measure_noise,
    read_recording,
)
from gsstream_blocks.injector import InjectorBlock
from gsstream_blocks.source import Source

TWIN = load_model("shrimp-twin")


@pytest.mark.parametrize("name", ["tx.cs16", "tx.wav"])
def test_the_monitor_reads_the_level_that_was_set(command, name):
    code, _, messages = command(f"generate {name} -n 400k --model shrimp-twin --level-dbfs -50")
    assert (code, "clip" in messages) == (0, False)
    assert measure_noise(read_recording(name)[0]).background_dbfs == pytest.approx(-50, abs=0.4)


def test_the_warnings_of_clipping_name_the_options(command):
    assert "with --level-dbfs or --burst-gain-db" in command("generate tx.cs16 -n 1k")[2]
    np.full(1000, 0.9, "f4").tofile("in.f32")
    line = "inject in.f32 out.s16 --force --model gaussian --snr-db 10 --seed 1"
    assert "turn the signal down with --gain-db" in command(line)[2]
    assert "clip" not in command(f"{line} --gain-db -12")[2]


@pytest.mark.parametrize("level", [{"snr_db": 10}, {"gsnr_db": 10}])
def test_a_signal_gain_keeps_the_ratio(level):
    x, model = np.sin(np.arange(5000)), load_model("paper")
    plain, down = (Injector(model, seed=1, gain_db=db, **level) for db in (None, -20))
    assert_allclose(down.process(x), 0.1 * plain.process(x))
    assert down.achieved() == plain.achieved()
    down.set_level(enabled=False)
    assert_allclose(down.process(x), 0.1 * x)


@pytest.mark.parametrize(("dtype", "full_scale"), [("int16", 32768), ("complex64", 1)])
def test_an_absolute_level_does_not_follow_the_signal(dtype, full_scale):
    x = inject(np.full(50_000, 10, dtype), load_model("gaussian"), level_dbfs=-30, gain_db=20)
    assert 20 * np.log10(x.std() / full_scale) == pytest.approx(-30, abs=0.1)
    assert x.mean() == pytest.approx(100, abs=0.001 * full_scale)


@pytest.mark.parametrize("block_class", [Source, InjectorBlock])
def test_both_change_live_and_survive_a_checkpoint(block_class):
    def make():
        block = block_class(block_class.Settings(model="shrimp-twin", seed=5, level_dbfs=-40))
        block.expect_rate(44_100)
        return block

    def change(block, **update):
        block.apply(block.revise(block.parameters(), update))

    silence, block = np.zeros(20_000, "f4"), make()
    gain = 0.01 / TWIN.background_power**0.5
    steady, bursts = (
        NoiseGenerator(TWIN.replace(**{f"parts.{name}": None}), seed=5).generate(60_000)
        for name in ("bursts", "background")
    )
    close = {"atol": 1e-4, "rtol": 1e-4}
    assert_allclose(block.process(silence), gain * (steady + bursts)[:20_000], **close)
    change(block, burst_gain_db=20, level_dbfs=-60)
    resumed = make()
    resumed.set_state(block.get_state())
    assert_array_equal(louder := resumed.process(silence), block.process(silence))
    # The old bursts ring out in their filter first.
    assert_allclose(louder[5000:], gain * (0.1 * steady + bursts)[25_000:40_000], **close)
    change(resumed, burst_gain_db=None, level_dbfs=None)
    assert_allclose(resumed.process(silence)[5000:], (steady + bursts)[45_000:], **close)
    with pytest.raises(InputError, match="burst_gain_db needs bursts"):
        change(block, model="gaussian")


def test_a_level_and_a_ratio_exclude_each_other():
    with pytest.raises(InputError, match="give snr_db or level_dbfs, not both"):
        Injector(TWIN, snr_db=3, level_dbfs=-40)
    injector = Injector(TWIN, snr_db=3)
    injector.set_level(level_dbfs=-40)
    assert injector.level["snr_db"] is None
