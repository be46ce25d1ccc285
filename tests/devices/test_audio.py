"""`audio://` through PortAudio on ALSA's file device, and on a simulated card that has a clock."""

import itertools
import types

import numpy as np
import pytest

from gsstream import InputError, NoiseGenerator, load_model, run_block
from gsstream.streams import Buffer, Feed
from gsstream.transport.devices import audio, base
from gsstream.transport.devices.drift import DriftCompensator
from tests.transport.links import reader_on, writer_on

SOUND = np.random.default_rng(1).uniform(-0.5, 0.5, (60_000, 2)).astype(np.float32)


def played(card, name="played", channels=2):
    return np.fromfile(card / f"{name}.raw", np.float32).reshape(-1, channels)


def test_two_channels_are_recorded_exactly(card, tmp_path):
    SOUND.tofile(card / "heard.raw")
    keys = {"output": tmp_path / "o.npy", "samples": "1s", "channel": "all"}
    status = run_block("sink", input="audio://micro?channels=2&rate=32k", **keys)
    assert (status["rate"], status["lost"]) == (32_000, 0)
    assert np.array_equal(np.load(tmp_path / "o.npy"), SOUND[:32_000])


def test_noise_is_played_exactly_on_the_default_device(card):
    status = run_block(
        "source", output="audio://", model="gaussian", gamma=0.1, seed=1, samples="1s"
    )
    noise = NoiseGenerator(load_model("gaussian").replace(gamma=0.1), seed=1).generate(48_000)
    assert np.array_equal(played(card, channels=1)[:48_000, 0], noise)
    assert (status["rate"], status["underflows"], status["dropped"]) == (48_000, 0, 0)


def test_a_listed_device_is_opened_by_its_number(card, soapy_driver, command):
    SOUND.tofile(card / "heard.raw")
    _, listed, _ = command("devices")
    assert listed.splitlines()[0].split(maxsplit=1) == [
        "soapy://driver=test,serial=7",
        "Test radio",
    ]
    (second,) = (line.split()[0] for line in listed.splitlines() if "second" in line)
    code, _, log = command(
        f"inject 'audio://microphone?channels=2' '{second}?delay=40ms' --off --rate 8k -n 9000"
    )
    assert code == 0, log
    assert "with a delay of 40 ms" in log
    assert np.array_equal(played(card, "second")[:9000], SOUND[:9000])


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("audio://absent", "no such input device"),
        ("audio://99", "no such input device"),
        ("audio://o", "several devices"),
        ("audio://?rate=0.01&follow=true", "cannot open it.*sample rate"),
        ("audio://?delay=50", "delay must be"),
        ("audio://?channels=65", "at most 64"),
    ],
)
def test_a_refusal_is_one_line_that_names_it(card, address, cause):
    with pytest.raises(InputError, match=cause):
        reader_on(address)


def test_an_overrun_is_a_gap_and_a_card_that_fails_is_opened_again(card, monkeypatch):
    import sounddevice

    SOUND.tofile(card / "heard.raw")
    faults = iter(
        [False, True, sounddevice.PortAudioError("Unanticipated host error", -9999), False]
    )
    read = sounddevice.InputStream.read

    def faulty(stream, count):
        if isinstance(fault := next(faults), Exception):
            raise fault
        return read(stream, count)[0], fault

    monkeypatch.setattr(sounddevice.InputStream, "read", faulty)
    monkeypatch.setattr(base, "_RETRY_SECONDS", 0)
    with reader_on("audio://microphone?follow=true") as reader:
        first, second, third = (reader.read(100) for _ in range(3))
    assert second.index == first.end + second.lost > first.end
    assert (third.restart, third.index) == (True, 0)


class Card:
    """An output stream in simulated time. It plays `speed` samples for each one of the input."""

    samplerate, capacity = 8000, 1600

    def __init__(self, speed):
        self.speed, self.queued, self.taken, self.starved = speed, 0.0, 0, False

    def pass_time(self, samples):
        self.starved |= self.taken > 0 and self.queued < samples * self.speed
        self.queued = max(self.queued - samples * self.speed, 0)

    @property
    def write_available(self):
        return self.capacity - int(self.queued)

    def write(self, samples):
        self.queued, self.taken = self.queued + len(samples), self.taken + len(samples)
        starved, self.starved = self.starved, False
        return starved

    start = close = staticmethod(lambda: None)


def run_against(card, monkeypatch, minutes, pause_at=None):
    """Gives the writer after an input with a clock has fed it in uneven buffers, and their sum."""
    monkeypatch.setattr(audio, "_find", lambda *_: None)
    monkeypatch.setattr(audio, "_open", lambda *_: card)
    monkeypatch.setattr(audio, "_portaudio", lambda: types.SimpleNamespace(PortAudioError=KeyError))
    monkeypatch.setattr(audio.time, "sleep", lambda _: pytest.fail("the input was held up"))
    writer, total = writer_on("audio://"), 0
    writer.expect_input(Feed(None, is_live=True, has_clock=True, check_rate=print))
    for number, size in enumerate(np.random.default_rng(1).integers(100, 500, minutes * 1600)):
        card.pass_time(size + 4000 * (number == pause_at))
        writer.write(Buffer(SOUND[:size, 0], total, 8000))
        total += size
    return writer, total


@pytest.mark.parametrize("ppm", [-500, 0, 500])
def test_clocks_that_differ_cost_only_the_samples_by_which_they_differ(monkeypatch, ppm):
    card = Card(1 + ppm / 1e6)
    writer, total = run_against(card, monkeypatch, 10)
    counts = writer.counts()
    assert counts["underflows"] == 0
    assert min(counts["dropped"], counts["repeated"]) < 500  # the first queue's excess at most
    assert counts["repeated"] - counts["dropped"] == card.taken - total
    assert card.taken - total == pytest.approx(total * ppm / 1e6, abs=400)  # half of the queue
    assert writer.delay == pytest.approx(0.1, abs=0.02)


def test_after_an_underflow_the_delay_is_built_up_again_at_once(monkeypatch):
    writer, _ = run_against(Card(1), monkeypatch, 1, pause_at=1590)
    assert writer.counts()["underflows"] == 1
    assert writer.delay >= 0.1


def test_a_backlog_is_cut_in_one_piece():
    drift, queued, kept = DriftCompensator(800, 8000), 800, []
    for played_meanwhile in [200] * 5 + [0] * 20 + [200] * 200:
        queued -= played_meanwhile
        kept.append(len(drift.adjusted(SOUND[:200], queued)))
        queued += kept[-1]
    assert [count for count, _ in itertools.groupby(kept)] == [200, 0, 200]
    assert (queued, drift.dropped) == (800, 4000)
