"""The monitor as a block: what it reports, and its alerts."""

import base64
import json
import logging
import threading

import numpy as np
import pytest
import zmq

from gsstream import InputError, NoiseGenerator, load_model, run_block
from gsstream.monitor import alerts
from gsstream.monitor.alerts import Conditions, InputWatch
from gsstream.monitor.faces import measure_noise
from gsstream.monitor.gs import tracking
from gsstream.monitor.waterfall import Waterfall
from gsstream.runtime.runner import BlockRunner
from gsstream.runtime.spec import build_spec
from gsstream.streams import Buffer
from gsstream.web import serve
from gsstream_blocks.estimator import Estimator
from tests.processes import ANY_PORT, send_samples, until
from tests.web.stand_ins import metrics

RATE = 8000
QUICK = {"method": "ecf", "order": 1, "rate": RATE}


def noise(*shape):
    return 0.01 * np.random.default_rng(1).standard_t(3, shape).astype(np.float32)


def reports_of(x, folder, **keys):
    np.save(folder / "x.npy", x)
    reports = []
    run_block("estimator", input=folder / "x.npy", on_report=reports.append, **QUICK | keys)
    return reports


def test_each_channel_is_measured_in_the_band_at_times_of_the_stream(tmp_path, capsys):
    x = noise(32_000, 2) * np.float32([1, 10])
    reports = reports_of(x, tmp_path, channel="all", band="1k:2k", every="2s", display="table")
    assert [report["index"] for report in reports] == [16_000, 32_000]
    expected = [measure_noise(column, rate=RATE, band=(1000, 2000)) for column in x.T]
    assert reports[-1]["channels"] == [measured.to_dict() for measured in expected]
    assert reports[-1]["measured"] == reports[-1]["channels"][0]
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["total", f"{expected[1].total_dbfs:.1f}", "dBFS"] in rows
    assert ["channel", "1", f"{expected[1].background_dbfs:.1f}"] in [row[:3] for row in rows]


def test_a_resumed_monitor_reports_what_an_unbroken_one_does(tmp_path):
    x, keys = noise(40_000), {"half_life": "2s", "every": 20_000}
    whole = reports_of(x, tmp_path, **keys)
    spec = build_spec("estimator", {"input": tmp_path / "x.npy", **QUICK, **keys})
    first, second = spec.make_block(), spec.make_block()
    first.process(x[:25_001])
    second.set_state(first.get_state())
    second.process(x[25_001:])
    assert second.parameters() == {"half_life": "2s"}
    assert second.reports()[-1] | {"time": 0} == whole[-1] | {"time": 0}


def test_a_time_needs_a_rate(tmp_path):
    with pytest.raises(InputError, match="no sample rate"):
        reports_of(noise(1000), tmp_path, half_life="10s", rate=None)


def test_colour_is_a_fact_and_a_stream_of_nan_an_alert_that_ends(tmp_path, caplog):
    x = np.convolve(np.random.default_rng(1).normal(size=64_000), [1, 1, 1], "same")
    x[16_000:32_000] = np.nan
    with caplog.at_level(logging.INFO):
        reports = reports_of(x, tmp_path, every=8000, log=tmp_path / "log.jsonl")
    assert [report["codes"] for report in reports] == [[]] * 2 + [["not_finite"]] * 5 + [[]]
    assert "for 2.0 s" in reports[3]["warnings"][0]
    assert "coloured" in reports[-1]["facts"]
    said = [message.split(":")[0] for message in caplog.messages if "alert" in message]
    assert said == ["alert not_finite started", "alert not_finite ended"]
    assert list(map(json.loads, (tmp_path / "log.jsonl").read_text().splitlines())) == reports


def test_a_warning_at_the_edge_of_its_test_does_not_flicker(caplog):
    conditions, seen = Conditions(), np.random.default_rng(1).random(5000) < 0.1
    for is_seen in seen:
        conditions.review({"clipped": "text"} if is_seen else {})
        assert conditions.alerts or not is_seen
    assert np.count_nonzero(np.diff(seen)) > 500
    assert len(caplog.messages) <= 5  # Its hold can double four times.
    for _ in range(512):
        conditions.review({})
    assert conditions.alerts == {}


def test_neither_a_busy_block_nor_long_messages_are_a_lack_of_input():
    now = [0.0]
    watch = InputWatch(lambda: now[0])

    def problem_after(seconds):
        now[0] += seconds
        return watch.problem()

    watch.arrived(0.1)
    assert not problem_after(60)  # The block was at work, and has only now begun to wait.
    watch.arrived(4)
    assert not any(map(problem_after, [0, 4, 4]))
    assert "no input for 12 s" in problem_after(4)
    watch.arrived(0.1)
    assert problem_after(1)
    watch.arrived(0.1)
    assert not problem_after(0)


def test_a_sender_that_stops_shows_in_reports_status_and_metrics(open_socket, monkeypatch):
    monkeypatch.setattr(alerts, "_PATIENCE_SECONDS", 0.3)
    monkeypatch.setattr(alerts, "_PATIENCE_BUFFERS", 0)
    monkeypatch.setattr(alerts, "_RECOVERY_SECONDS", 0)
    sender, reports, x = open_socket(zmq.PUSH), [], noise(8000)
    spec = build_spec("estimator", {"input": f"pull+{sender.last_endpoint.decode()}", **QUICK})
    with BlockRunner(spec, on_report=reports.append) as runner:
        thread = threading.Thread(target=runner.run)
        thread.start()
        try:
            with serve(":0", {"m": runner.request}) as url:
                send_samples(sender, x, 0)
                until(lambda: reports and reports[-1]["codes"] == ["no_input"])
                assert runner.status()["throughput"] == 0
                values = until(lambda: ("gsstream_vd_db", "m", "0") in (v := metrics(url)) and v)
            assert values["gsstream_alert", "m", "no_input"] == 1
            assert values["gsstream_alert", "m", "clipped"] == 0
            assert values["gsstream_throughput_hertz", "m"] == 0
            expected = measure_noise(x, rate=RATE)
            assert values["gsstream_background_dbfs", "m", "0"] == expected.background_dbfs
            assert values["gsstream_burst_rate_hertz", "m", "0"] == expected.bursts.rate > 0
            assert values["gsstream_apd_dbfs", "m", "0", "0.01"] == expected.apd.level_dbfs[4]
            monkeypatch.setattr(alerts, "_PATIENCE_SECONDS", 600)
            for start in (0, 4000):
                send_samples(sender, x[start : start + 4000], 8000 + start)
            until(lambda: reports[-1]["codes"] == [])
        finally:
            runner.stop()
            thread.join()


@pytest.mark.parametrize("frequency", [1000, -1000])
def test_the_waterfall_shows_a_tone_from_when_it_starts(frequency):
    time = np.arange(2 * RATE) / RATE
    tone = 0.1 * np.exp(2j * np.pi * frequency * time) * (time >= 1)
    x = (tone.real if frequency > 0 else tone) + noise(len(time)) / 10
    waterfall = Waterfall()
    assert waterfall.view() is None
    for buffer in Buffer(x, rate=RATE).pieces(777):
        waterfall.update(buffer)
    view = waterfall.view()
    codes = np.frombuffer(base64.b64decode(view["levels"]), np.uint8).reshape(-1, view["bins"])
    density = 10 ** ((view["floor_db"] + view["step_db"] * codes) / 10)
    assert view["lowest"] + view["spacing"] * density[-1].argmax() == frequency
    powers = density.sum(axis=1) * view["spacing"]
    assert powers[-1] == pytest.approx(np.mean(np.abs(x[RATE:]) ** 2), rel=0.1)  # half a step
    start = np.argmax(powers > powers[-1] / 4) * view["row_length"]
    assert start == pytest.approx(1, abs=view["row_length"])


def test_auto_resumes_a_checkpoint_of_the_earlier_default(tmp_path):
    keys = {"checkpoint": tmp_path / "state", "order": 1}
    reports_of(noise(8000), tmp_path, **keys)
    (report,) = reports_of(noise(8000), tmp_path, method="auto", **keys)
    assert (report["samples"], report["method"]) == (8000, "ecf")


def test_the_gs_estimate_and_the_twin_can_be_left_out(tmp_path, command):
    x = np.clip(noise(60_000), -0.05, 0.05)
    publish = f"--publish pub+{ANY_PORT}"
    np.save(tmp_path / "x.npy", x)
    code, out, _ = command(f"monitor x.npy --rate 8k --method none --no-twin {publish} --json")
    report = json.loads(out.splitlines()[-1])
    assert (code, report["method"], report["samples"], report["twin"]) == (0, "none", len(x), None)
    assert set(report["model"].values()) == {None}
    assert report["measured"] == measure_noise(x, rate=RATE).to_dict()
    assert report["codes"] == ["clipped"]
    table = command("monitor x.npy --rate 8k --method none")[1]
    assert "clipped" in table
    assert "alpha" not in table
    assert "cannot be left out" in command("monitor x.npy --rate 8k --no-twin --save t.toml")[2]


def test_measurements_do_not_wait_for_a_fit(monkeypatch):
    go, best_fit = threading.Event(), tracking.best_fit
    monkeypatch.setattr(tracking, "best_fit", lambda *a, **k: go.wait(60) and best_fit(*a, **k))
    block = Estimator(Estimator.Settings(order=1, every=70_000, interval=0.01))
    block.input_is_live = True
    x, reports = noise(70_000), []
    for gain in (1, 1, 100):
        block.process(gain * x)
    until(lambda: reports.extend(block.reports()) or len(reports) >= 3)
    go.set()
    assert reports[2]["measured"]["total_dbfs"] > reports[1]["measured"]["total_dbfs"] + 30
    assert reports[2]["model"]["alpha"] is None
    assert block.reports(final=True)[-1]["model"]["alpha"] > 0


def test_every_analyser_hears_the_alarm(tmp_path):
    """A half-life alone would leave the loud past 30 dB above the new noise."""
    x = np.random.default_rng(1).normal(0, 1e-3, (400_000, 2))
    x[:200_000] *= 100
    last = reports_of(x, tmp_path, channel="all", half_life=60_000, save=tmp_path / "t.toml")[-1]
    assert len(last["alarms"]) == 1
    assert [found["total_dbfs"] for found in last["channels"]] == pytest.approx([-60] * 2, abs=0.1)
    assert last["bursts"]["rate"] == 0
    twin = NoiseGenerator(load_model(tmp_path / "t.toml"), seed=1, rate=RATE).generate(100_000)
    assert twin.std() == pytest.approx(1e-3, rel=0.05)


def test_a_fault_of_any_channel_is_an_alert(tmp_path):
    x = noise(40_000, 3)
    x[:, 1], x[10_000:, 2] = np.clip(x[:, 1], -0.02, 0.02), 0
    last = reports_of(x, tmp_path, channel="all", method="none")[-1]
    assert last["codes"] == ["clipped", "no_signal"]
    assert [text[:9] for text in last["warnings"]] == ["channel 1", "channel 2"]
