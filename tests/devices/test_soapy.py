"""`soapy://` through the real library, with the driver beside this file."""

import json
import signal
import sys

import numpy as np
import pytest

from gsstream import InputError, NoiseGenerator, load_model, run_block
from gsstream.transport.devices import base, soapy_library
from tests.peers.helpers import ROOT
from tests.processes import PATIENCE, until
from tests.transport.links import in_background, reader_on

ON_AIR = "frequency=433.92M&gain=3"
QUIET = {"model": "gaussian", "gamma": 0.05, "seed": 1}


def events(folder):
    return (folder / "events").read_text().splitlines() if (folder / "events").exists() else []


def read_up_to(reader, end):
    buffers = [reader.read(5000)]
    while buffers[-1].end < end:
        buffers.append(reader.read(5000))
    return buffers


def test_a_recording_states_what_the_radio_took(radio, tmp_path, caplog):
    address = radio("overflow=3100,clock=5", "frequency=100000049&gain=20&antenna=B")
    status = run_block(
        "sink", input=address, output=tmp_path / "o.sigmf-meta", rate=250_400, samples=9000
    )
    meta = json.loads((tmp_path / "o.sigmf-meta").read_text())
    assert meta["global"]["core:sample_rate"] == 250_000
    assert "took a rate of 250,000 Hz, not 250,400" in caplog.text
    places = [(c["core:sample_start"], c["core:global_index"]) for c in meta["captures"]]
    assert places == [(0, 0), (3100, 4100)]
    assert all(c["core:frequency"] == 100e6 and c["core:datetime"] for c in meta["captures"])
    samples = np.fromfile(tmp_path / "o.sigmf-data", np.complex64)
    assert np.array_equal(samples, np.r_[:3100, 4100:10_000])
    assert (status["lost"], status["gaps"]) == (1000, 1)
    assert events(tmp_path) == ["antenna B", "gain 20", "on", "off", "closed"]


def test_timestamps_reveal_a_silent_loss_and_give_the_time_of_each_channel(radio):
    address = radio("overflow=3100,silently=1,clock=1800000000", "channels=2&first_channel=1")
    with reader_on(address) as reader:
        buffers = read_up_to(reader, 9000)
    assert [buffer.lost for buffer in buffers if buffer.lost] == [1000]
    for buffer in buffers:
        assert np.array_equal(
            buffer.samples, np.arange(buffer.index, buffer.end)[:, None] + [1j, 2j]
        )
        assert buffer.time == pytest.approx(1.8e9 + buffer.index / 1e6, abs=1e-6, rel=0)


def test_without_timestamps_a_gap_is_estimated_from_the_clock(radio, monkeypatch):
    moments = iter([1.0, 1.0013, 1.003])  # at which the reads end; the second is late by chance
    with reader_on(radio("overflow=2000")) as reader:
        fetch, now = reader._fetch, [0.0]

        def timed(limit):
            if chunk := fetch(limit):
                now[0] = next(moments)
            return chunk

        monkeypatch.setattr(reader, "_fetch", timed)
        monkeypatch.setattr(base, "time", type("Time", (), {"monotonic": lambda: now[0]}))
        assert [reader.read(1000).lost for _ in range(3)] == [0, 0, 1000]


@pytest.mark.parametrize(("how", "cause"), [("", "STREAM_ERROR"), ("silently=1", "no samples")])
def test_an_unplugged_radio_is_an_error_and_its_samples_are_kept(
    radio, command, tmp_path, monkeypatch, how, cause
):
    monkeypatch.setattr(base, "PATIENCE_SECONDS", 0.1)
    code, _, log = command(f"record '{radio(f'vanish=2500,{how}')}' o.npy")
    assert code == 1
    assert "is lost after 2,500 samples" in log.splitlines()[-1]
    assert cause in log
    assert np.array_equal(np.load(tmp_path / "o.npy"), np.arange(2500))


def test_a_follower_waits_for_its_radio_and_opens_it_again(radio, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(base, "_RETRY_SECONDS", 0.01)
    (unplugged := tmp_path / "unplugged").touch()
    with reader_on(radio("vanish=2500", "follow=true&gain=7")) as reader:
        assert "waiting for it" in caplog.text
        unplugged.unlink()
        assert not read_up_to(reader, 2500)[0].restart
        reading = in_background(reader.read)
        until(lambda: "is lost" in caplog.text)
        unplugged.unlink()
        again = reading.result(PATIENCE)
    assert (again.restart, again.index, again.samples[9]) == (True, 0, 9)
    assert events(tmp_path) == ["gain 7", "on", "off", "closed"] * 2


@pytest.mark.parametrize(
    ("arguments", "query", "cause"),
    [
        ("busy=1", "", "cannot open it: .*Resource busy"),
        ("driver=other", "", "no such device"),
        ("", "rate=30M&follow=true", "refuses a rate of 30,000,000 Hz: too fast for the bus"),
        ("", "frequency=3G", "refuses a frequency.*range is 1,000,000 to 2,000,000,000"),
        ("", "gain=41", "range is -10 to 40"),
        ("", "gain=auto", "no automatic gain"),
        ("", "antenna=C", "unknown antenna 'C'; valid: A, B"),
        ("", "channels=4", "3 channel"),
    ],
)
def test_a_refusal_is_one_line_that_names_it(radio, arguments, query, cause):
    with pytest.raises(InputError, match=f"^soapy://test.*{cause}"):
        reader_on(radio(arguments, query))


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setattr(soapy_library, "_places", lambda: ["no-such-library.so"])
    with pytest.raises(InputError, match="SoapySDR library is not installed"):
        soapy_library.library.__wrapped__()


def test_noise_is_transmitted_whole_and_underflows_are_counted(radio, tmp_path):
    address = radio("overflow=1400", f"{ON_AIR}&rate=2M")
    status = run_block("source", output=address, samples=5000, channels=2, **QUIET | {"gamma": 0.3})
    model = load_model("gaussian").replace(gamma=0.3)
    rails = NoiseGenerator(model, seed=1, dtype="complex64", channels=2).generate(5000).view("f4")
    sent = np.stack([np.fromfile(tmp_path / f"sent{n}", np.complex64) for n in (0, 1)], axis=1)
    assert np.array_equal(sent.view("f4"), rails.clip(-1, 1))
    assert status["clipped"] == (abs(rails) > 1).any(axis=1).sum() > 0
    assert (status["rate"], status["underflows"]) == (2e6, 1)
    assert events(tmp_path) == ["gain 3", "gain 3", "on", "end of burst", "off", "closed"]


@pytest.mark.parametrize(
    ("arguments", "query", "keys", "cause"),
    [
        ("", "frequency=100M", {}, "both a frequency and a gain"),
        ("", "gain=0", {}, "both a frequency and a gain"),
        ("", "frequency=100M&gain=auto", {}, "both a frequency and a gain"),
        ("", "frequency=100M&gain=50", {}, "range is -10 to 40"),
        ("loud=1", ON_AIR, {}, "gain of 40 dB, which is not what the address states"),
        ("", ON_AIR, {"rate": 44_100}, "give --rate 44000"),
        ("", ON_AIR, {"rate": None}, "give --rate"),
        ("", f"{ON_AIR}&rate=2M", {}, "but the stream's is"),
        ("", ON_AIR, {"dtype": "float32"}, "cannot take real samples"),
    ],
)
def test_nothing_is_transmitted_but_what_is_stated(radio, tmp_path, arguments, query, keys, cause):
    with pytest.raises(InputError, match=cause):
        run_block("source", output=radio(arguments, query), samples=9, **{"rate": 1e6} | keys)
    assert "on" not in events(tmp_path)


def test_the_transmitter_is_off_after_an_error(radio, tmp_path):
    with pytest.raises(ConnectionError, match="is lost"):
        run_block("source", output=radio("vanish=900", ON_AIR), rate=1e6, **QUIET)
    assert events(tmp_path)[-2:] == ["off", "closed"]


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 0), (signal.SIGHUP, -signal.SIGHUP)])
def test_the_transmitter_is_off_after_a_signal(radio, launch, tmp_path, number, code):
    np.zeros(1000, np.complex64).tofile(tmp_path / "signal.cf32")
    address = radio("paced=1,zeros=1", ON_AIR)
    sender = launch("record", "signal.cf32", address, "--loop", "--rate", "1M")
    sender.wait_for("transmitting on")
    sender.popen.send_signal(number)
    sender.finish(code)
    assert events(tmp_path)[-2:] == ["off", "closed"]


@pytest.mark.parametrize(
    ("ending", "code"),
    [
        ("signal.raise_signal(15)", -15),
        ("exit_unless_done(0, 9).join()", 9),
    ],
)
def test_the_transmitter_is_off_after_an_abrupt_exit(radio, launch, tmp_path, ending, code):
    script = f"""
import signal, numpy
from gsstream.runtime.foreground import exit_unless_done
from gsstream.streams import Buffer
from tests.transport.links import writer_on
writer = writer_on({radio("", ON_AIR)!r})
writer.write(Buffer(numpy.zeros(9, complex), rate=1e6))
{ending}"""
    launch("-c", script, program=sys.executable, cwd=ROOT).finish(code)
    assert events(tmp_path)[-3:] == ["on", "off", "closed"]
