"""A user's program, written against release 0.2.0: the new names, options, keys and metrics."""

import contextlib
import http.client
import json
import re
import shlex
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar
from unittest import mock

import msgpack
import msgspec
import numpy as np
import zmq
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx, raises  # noqa: PT013

import gsstream as gs
from tests.processes import ANY_PORT, PATIENCE, receive, send_end, send_samples, until
from tests.release.client import ESTIMATE_KEYS, MODEL, noise
from tests.release.client_commands import MODEL_OPTIONS, TABLE_OPTIONS, gsstream, write_table
from tests.release.client_sockets import address, start_block
from tests.release.make_fixtures_v2 import RATE, RECEIVER, V2, stored_messages

SURFACE = json.loads((V2 / "surface.json").read_text())
WHITE = gs.GaussianModel(gamma=0.5**0.5)  # of power 1
MEASURED_KEYS = {
    "bursts": {"threshold_dbfs", "rate", "duration", "share"},
    "apd": {"share", "level_dbfs"},
    "spectrum": {"frequency", "background", "bursts"},
    "mains": {"frequency", "depth_db"},
}
REPORT_KEYS = ESTIMATE_KEYS | {"codes", "facts", "measured", "channels", "twin", "twin_index"}
ACHIEVED_KEYS = {
    *("signal_power", "background_snr_db", "background_ebn0_db", "total_snr_db", "has_background")
}


def buzz(count, channels=1):
    """A background of -60 dBFS, and a burst of 1 ms at 100 Hz."""
    model = gs.PulsesModel(width="1ms", period=0.01, sigma=0.03, background_sigma=0.001)
    return gs.NoiseGenerator(model, seed=1, rate=RATE, channels=channels).generate(count)


def assert_measures_buzz(measured):
    assert (measured["rate"], measured["band"]) == (RATE, None)
    for key, inner in MEASURED_KEYS.items():
        assert measured[key].keys() >= inner
    assert measured["background_dbfs"] == approx(-60, abs=0.5)
    assert measured["total_dbfs"] == approx(-40.4, abs=0.5)
    assert measured["vd_db"] > 3
    assert [measured["bursts"]["rate"], measured["mains"]["frequency"]] == approx([100] * 2, 0.05)


def use_the_classes_of_model():
    class_a = {"impulsive_index": 0.1, "gaussian_ratio": 0.25, "sigma": 5**0.5}
    gamma = WHITE.gamma
    for model in (
        gs.StableModel(alpha=1.5, gamma=gamma),
        gs.SubGaussianModel(alpha=1.5, gamma=gamma, correlation=[1, 0.5]),
        gs.ClassAModel(**class_a),
        gs.MarkovMiddletonModel(**class_a, stay=0.9),
        gs.MarkovGaussianModel(sigma=1, power_ratio=100, burst_probability=0.1, stay=0.9),
        gs.PoissonClusterModel(
            alpha=1.5, gamma_g=gamma, gamma_s=2, cluster_rate=0.01, mean_impulses=3
        ),
        gs.MarkovModel(transitions=[[0.9, 0.1], [0.5, 0.5]], sigma=[1, 10], step=0.001),
        gs.KatayamaModel(mains=50, weight=[1, 2], exponent=[0, 2], phase_deg=[0, 10], sigma=1),
        gs.PulsesModel(width="1ms", timing="random", period=0.1, sigma=9, background_sigma=1),
        gs.TonesModel(tones=[[1000, 2**0.5, 90]]),
        gs.FilteredModel(source=WHITE, response=[[0, 0], [4000, 0]], limit=10),
        gs.ModulatedModel(source=WHITE, deviation_db=[0.01], time_constant=[0.01]),
        gs.ArrayModel(source=WHITE, coherence=0.5, shared_bursts=1, shared_gain=1),
        gs.SumModel(parts={"a": WHITE.scaled(0.6), "b": WHITE.scaled(0.8)}),
        gs.at_source_rate(model=WHITE, rate=RATE),
    ):
        assert isinstance(model, gs.NoiseModel)
        assert model.background_power == approx(1, rel=0.01), model.kind
        assert model.background_in_band(0, RATE / 2, RATE, False) == approx(1, rel=0.01)
        assert type(model).from_dict(model.to_dict()) == model
        assert model.summary()
    assert (model.source_rate, model.children, model.parts["source"]) == (RATE, [WHITE], WHITE)


def use_a_generator_of_several_channels_and_another_rate():
    array = gs.ArrayModel(source=WHITE, level_db=[0, -20], coherence=0.5)
    generator = gs.NoiseGenerator(array, seed=1, rate=RATE, channels=2)
    x = generator.generate(20_000)
    assert (generator.rate, generator.channels, generator.center) == (RATE, 2, None)
    assert [*x.std(axis=0), np.corrcoef(x.T)[0, 1]] == approx([1, 0.1, 0.5], rel=0.05)

    heard = gs.NoiseGenerator(
        gs.at_source_rate(WHITE, RATE), seed=1, dtype="complex64", rate=1000, center=2000
    )
    assert heard.generate(20_000).var() == approx(1 / 4, rel=0.05)
    with raises(gs.InputError, match="channel"):
        gs.NoiseGenerator(WHITE, rate=RATE, channels=3).check_model(model=array)
    generator.set_rate(rate=2 * RATE)
    assert generator.rate == 2 * RATE


@dataclass(frozen=True, kw_only=True)
class Sparks(gs.NoiseModel):
    kind = "sparks"
    scale_parameters = ("sigma",)
    search_ranges: ClassVar = {"share": (1e-3, 0.3)}

    sigma: float
    share: float

    def __post_init__(self):
        self.check_ranges(sigma=(1e-60, 1e60), share=(0, 1))

    @property
    def background_power(self):
        return self.sigma**2

    def make_engine(self, sampling):
        return SparksEngine(self, sampling)


class SparksEngine(gs.SimpleEngine):
    def sample(self):
        gains = np.where(self.draws.uniform(0) < self.model.share, 10, 1.0)
        return self.model.sigma * gains[:, None] * self.draws.normal()


@contextlib.contextmanager
def registered(group, name, value):
    package = Path("mine-1.dist-info")
    package.mkdir()
    (package / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (package / "entry_points.txt").write_text(f"[{group}]\n{name} = {__name__}:{value.__name__}\n")
    with mock.patch.object(sys, "path", [str(Path.cwd()), *sys.path]):
        yield


def use_a_kind_of_ones_own():
    x = gs.NoiseGenerator(Sparks(sigma=1, share=0.1).scaled(2), seed=1).generate(50_000)
    assert x.var() == approx(4 * (0.9 + 10), rel=0.1)
    Path("sparks.toml").write_text('kind = "sparks"\nsigma = 2\nshare = 0.1\n')
    with registered("gsstream.kinds", "sparks", Sparks):
        assert gs.load_model("sparks.toml") == Sparks(sigma=2, share=0.1)
    with raises(gs.InputError, match="share"):
        Sparks(sigma=1, share=2)


class Listener(gs.Block):
    """Uses each hook and attribute that was added, and tells in its status what it was told."""

    class Settings(msgspec.Struct, frozen=True):
        note: str = ""

    takes_channels, live_settings = True, ("note",)
    heard: ClassVar = {}

    def expect_rate(self, rate):
        self.heard["rate"] = rate

    def expect_channels(self, channels):
        self.heard["channels"] = channels

    def expect_output(self, step, full_scale):
        self.heard["output"] = (step, full_scale)

    def process(self, samples):
        self.heard["shape"] = samples.shape
        self.heard["flags"] = (self.reporting, self.twins_wanted, self.input_is_live)
        return samples

    def summary(self):
        return "all heard"

    def close(self):
        self.heard["closed"] = True


class Reporter(Listener):
    takes_channels, publishes_estimates = False, True


def use_the_new_hooks_of_a_block(caplog):
    np.save("x.npy", np.zeros((10, 2)))
    keys = {"input": "x.npy", "channel": "all", "rate": RATE, "output": "y.s16", "checkpoint": "c"}
    with registered("gsstream.blocks", "listener", Listener), caplog.at_level("INFO", "gsstream"):
        Listener.heard.clear()
        gs.run_block("listener", **keys)
        assert Listener.heard == {
            **{"rate": RATE, "channels": 2, "output": (2**-15, True), "shape": (10, 2)},
            **{"flags": (False, False, False), "closed": True},
        }
        assert gs.run_block("listener", **keys, note="may differ on a resume")["samples"] == 10
    assert "all heard" in caplog.text


def use_a_block_that_publishes_and_sees_one_channel():
    np.save("x.npy", np.zeros((10, 2)))
    keys = {"input": "x.npy", "channel": "all", "rate": RATE, "realtime": True}
    with registered("gsstream.blocks", "reporter", Reporter):
        gs.run_block("reporter", **keys, publish=f"pub+{ANY_PORT}")
    assert (Reporter.heard["shape"], Reporter.heard["flags"]) == ((10,), (True, True, True))


def use_the_new_levels_of_an_injector():
    level = {"ebn0_db": 10, "bit_rate": 100, "band": (1000, 2000), "signal_power": 1}
    injector = gs.Injector(WHITE, seed=7, rate=RATE, **level)
    injector.process(np.ones((20_000, 2)))
    achieved = injector.achieved()
    assert achieved.keys() >= ACHIEVED_KEYS
    assert [achieved["background_ebn0_db"], achieved["background_snr_db"]] == approx(
        [10, 0], abs=0.01
    )
    assert achieved["total_snr_db"] == approx(-6, abs=0.2)
    assert (injector.rate, injector.deviation) == approx((RATE, 2), rel=0.01)
    injector.set_rate(rate=2 * RATE)
    injector.set_level(snr_db=3, band=None)
    assert (injector.rate, injector.level["ebn0_db"]) == (2 * RATE, None)

    second = gs.Injector(MODEL, seed=7, antenna=1, antennas=2).process(np.zeros(100))
    both = gs.NoiseGenerator(MODEL, seed=7, dtype="float64", channels=2).generate(100)
    assert_allclose(second, both[:, 1])


def use_measurements():
    x = buzz(24_000)
    found = gs.measure_noise(samples=x, rate=RATE, band=None)
    assert isinstance(found, gs.Measurements)
    assert_measures_buzz(found.to_dict())
    for key, inner in MEASURED_KEYS.items():
        assert all(getattr(getattr(found, key), name) is not None for name in inner)

    meter, copy = (gs.NoiseMeter(rate=RATE, band="1k:2k", half_life=1e6) for _ in range(2))
    meter.update(samples=x)
    meter.gap(lost=10)
    before = meter.snapshot()
    copy.set_state(state=meter.get_state())
    meter.half_life = None
    meter.update(10 * x)
    assert before.measurements() == copy.measurements() != meter.measurements()
    assert (meter.rate, copy.half_life, copy.measurements().band) == (RATE, 1e6, [1000, 2000])
    assert copy.measurements().total_dbfs == approx(found.total_dbfs - 6, abs=0.7)


def use_the_online_analysers_and_the_codes_of_an_estimate():
    x = noise(12_000)
    estimator = gs.OnlineEstimator(order=2, method="auto", rate=RATE, live=False)
    estimator.warm_up(dtype=x.dtype)
    estimator.update(x)
    assert estimator.snapshot().estimate().model.gamma_g == approx(2, rel=0.1)
    silence = gs.fit(np.zeros(1000))
    assert "no_signal" in silence.codes
    assert [(n.code, n.text) for n in silence.notices] == [*zip(silence.codes, silence.warnings)]  # noqa: B905
    plain = gs.Estimate(model=MODEL, samples=10, method="ml")
    assert plain.with_notices(*silence.notices).codes == silence.codes

    twin, copy = (gs.OnlineTwin(rate=RATE, half_life=1e6, live=True) for _ in range(2))
    gs.OnlineTwin.warm_up(dtype=x.dtype)
    twin.update(samples=noise(12_000, model=WHITE))
    twin.gap()
    twin.finish()
    copy.set_state(state=twin.get_state())
    assert (copy.model, copy.index, copy.rate, copy.half_life) == (twin.model, 12_000, RATE, 1e6)
    assert twin.model.background_power == approx(1, rel=0.15)


def use_fit_twin_and_receiver_error():
    x, steps = noise(10_000, model=WHITE), []
    found = gs.fit_twin(
        x=x, rate=RATE, seed=1, ceiling_db=12, start=0, progress=lambda *step: steps.append(step)
    )
    assert isinstance(found, gs.TwinFit)
    assert (found.rate, found.samples, found.model.source_rate) == (RATE, 10_000, RATE)
    assert (found.cycle_hz, found.correlation_error, bool(steps)) == (None, None, True)
    assert found.warnings == tuple(notice.text for notice in found.notices)
    for error in found.receiver_error, found.chance_error, found.scores[0].receiver_error:
        assert 0 < error.mean < error.worst < 2
    assert gs.receiver_error(recording=x, synthetic=10 * x).mean == approx(20, abs=0.2)


def use_recordings_in_python():
    x = noise(4000, model=WHITE.scaled(0.1)).reshape(-1, 2)
    Path("x.wav").touch()
    gs.write_recording(path="x.wav", samples=x, rate=RATE, format="rf32_le", force=True)
    samples, rate = gs.read_recording(path="x.wav", channel="all", start=10, samples=100)
    assert (samples.tolist(), rate) == (x[10:110].tolist(), RATE)
    x.tofile("x.bin")
    samples, rate = gs.read_recording("x.bin", format="rf32_le", channels=2, channel=1, rate=10)
    assert (samples.tolist(), rate) == (x[:, 1].tolist(), 10)
    table = write_table(10)
    read = gs.read_recording("x.csv", channel="I", iq=True, decimal=",", encoding="cp1252")
    assert_allclose(read[0], table)
    played = gs.RecordingModel(file="x.wav", gain=10, file_channel=1)
    assert gs.NoiseGenerator(played, seed=1).generate(5000).std() == approx(1, rel=0.1)


def use_compare_and_fit_of_a_kind():
    x = noise(20_000).reshape(-1, 2)
    entry = gs.compare(x[:, 0], ["gaussian"], threshold=2, rate=RATE).ranking[0]
    assert entry.to_dict()["receiver_error_db"]["mean"] == entry.receiver_error.mean > 1
    x.tofile("x.f32")
    part = "x.f32 --rate 8k --channels 2 --channel 1 --start 250ms -n 500ms --json"
    assert json.loads(gsstream(f"compare {part} --kinds gaussian")[0])["samples"] == 4000
    gsstream(f"fit {part} --kind gaussian --save site.toml")
    assert gs.load_model("site.toml").kind == "gaussian"
    assert json.loads(gsstream(f"fit {part} --order 1")[0]).keys() >= {"codes", "rate"}


def use_the_new_options_of_the_blocks():
    gs.save_model(WHITE, "white.toml", rate=RATE)
    model = "--model white.toml --resample --center 2k --set gamma=0.0707107 --seed 1"
    gsstream(f"generate x.cf32 -n 10s --rate 1k --channels 2 {model}")
    x = np.fromfile("x.cf32", "<c8").reshape(10_000, 2)
    assert x.var() == approx(0.01 / 4, rel=0.05)

    part = "--rate 1k --channels 2 --start 9s --loop -n 3s"
    gsstream(f"record x.cf32 y.npy {part}")
    assert_array_equal(np.load("y.npy"), np.tile(x[9000:], (3, 1)))
    level = "--ebn0-db 0 --bit-rate 100 --band=-250:250 --signal-power 1"
    Path("bursts.csv").write_text("start,length,peak,seconds\n")
    gsstream(f"inject x.cf32 z.npy {part} {model} {level} --burst-log bursts.csv --append")
    assert (np.load("z.npy") - np.load("y.npy")).var() == approx(10, rel=0.07)

    for _ in range(2):
        gsstream(f"monitor x.cf32 {part} --band=-250:250 --every 3s --order 1 --log log --append")
    first, second = map(json.loads, Path("log").read_text().splitlines())
    assert first["measured"] == second["measured"] == first["channels"][0]
    assert first["measured"]["total_dbfs"] == approx(-29, abs=0.7)


def use_twin():
    x = noise(12_000, "complex128", WHITE)
    rows = (f"{k % 3};{z.real:.3f};{z.imag:.3f}".replace(".", ",") for k, z in enumerate(x))
    Path("x.csv").write_text("\n".join(["µ;I;Q", *rows]), encoding="cp1252")
    Path("site.toml").touch()
    options = "--rate 8k --start 100ms -n 10k --ceiling-db 12 --seed 1 --json --force"
    output, _ = gsstream(
        f"twin x.csv {TABLE_OPTIONS} {options} --save site.toml --report site.html"
    )
    found = json.loads(output)
    assert (found["version"], found["samples"], found["rate"]) == (1, 10_000, RATE)
    assert found.keys() >= {"amplitude_error_db", "tail", "cycle", "warnings", "warning_codes"}
    for key in ("receiver_error_db", "chance_error_db"):
        assert 0 < found[key]["mean"] < found[key]["worst"] < 2
    assert tomllib.loads(Path("site.toml").read_text()).items() >= found["model"].items()
    assert "x.csv" in Path("site.html").read_text(encoding="utf-8")
    noise(200).tofile("x.bin")
    refusal = gsstream("twin x.bin --format rf32_le --channels 2 --rate 8k --samples 50", code=2)
    assert "8,192" in refusal[1]


def use_margin(command):
    np.full(4000, 0.25, "<f4").tofile("tx.bin")
    receiver = shlex.quote(f"({RECEIVER}) < {{}} | sed 's/.*/BER & of 1/'")
    code, output, messages = command(
        f"margin tx.bin --format rf32_le --channels 1 --rate 8k --output-format ri16_le --json"
        f" --receiver {receiver} --pattern 'BER (\\S+)' --timeout 60 --target 0.05 --seed 1"
        f" {MODEL_OPTIONS} --model paper-a1.8-rho0-p2 --set rho=1 --signal-power 0.0625"
        " --bit-rate 4k --gain-db -6 --tolerance 1 --max-runs 40 --workers 1 --out m.csv --force"
    )
    assert code == 0, messages
    found = json.loads(output)
    # One sample in twenty is 1.645 deviations under the mean.
    assert [found["snr_db"], found["ebn0_db"], found["total_snr_db"]] == approx([4.32] * 3, abs=0.5)
    assert found["snr_db_low"] < found["snr_db"] < found["snr_db_high"]
    assert found["cost_db_low"] < found["cost_db"] < found["cost_db_high"]
    assert found.keys() >= {"gain_db", "clipped", "model", "runs", "warnings", "target"}
    assert [row["model"] for row in found["models"]][::2] == ["paper", "gaussian"]
    assert all(Path(found[key]).exists() for key in ("results", "summary", "plot"))


def use_grc():
    gsstream("grc --folder library")
    assert len(list(Path("library").glob("*.block.yml"))) >= 2
    gsstream("grc --folder library --remove")
    assert not list(Path("library").glob("*.block.yml"))


def use_an_injector_with_several_antennas(open_socket):
    senders, receivers = ([open_socket(kind) for _ in range(2)] for kind in (zmq.PUSH, zmq.PULL))
    ends = {"input": [address("pull", socket) for socket in senders]}
    ends["output"] = [address("push", socket) for socket in receivers]
    status = start_block("injector", **ends, model=MODEL, seed=7)
    both = gs.NoiseGenerator(MODEL, seed=7, channels=2).generate(100)
    for sender, receiver, expected in zip(senders, receivers, both.T, strict=True):
        send_samples(sender, np.zeros(100, np.float32), 0)
        assert_allclose(receive(receiver)[1], expected, 1e-5)
        send_end(sender, 100)
    assert [each["samples"] for each in status.result(PATIENCE)["antennas"]] == [100, 100]


def fetch(process, path, body=None):
    port = int(process.wait_for(r"http://127\.0\.0\.1:(\d+)"))
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE)) as server:
        server.request("POST" if body else "GET", path, body, {"Content-Type": "application/json"})
        response = server.getresponse()
        assert response.status == 200, path
        return response.read().decode()


def series(process):
    """The value of each metric, by its name and its labels other than `block`."""
    found = re.findall(r"(?m)^gsstream_(\w+)\{(.*)\} (\S+)$", fetch(process, "/metrics"))
    return {
        (name, *sorted(re.findall(r'\b(?!block=)(\w+)="([^"]*)"', labels))): float(value)
        for name, labels, value in found
    }


def use_the_reports_and_metrics_of_a_monitor(launch, open_socket):
    monitor = launch(
        *["monitor", "-", "--dtype", "float32", "--channels", "2", "--rate", "8k", "--every", "3s"],
        *f"--half-life 1min --order 1 --save site.toml --publish pub+{ANY_PORT}?wait=1".split(),
        *f"--control {ANY_PORT} --http 127.0.0.1:0".split(),
        stdin=subprocess.PIPE,
    )
    reports = open_socket(zmq.SUB, monitor.sends_on(), subscribe=b"")
    monitor.popen.stdin.write(buzz(24_000, channels=2).tobytes())
    monitor.popen.stdin.flush()
    report = msgpack.unpackb(reports.recv_multipart()[0])
    assert report.keys() >= REPORT_KEYS
    for measured in (report["measured"], *report["channels"]):
        assert_measures_buzz(measured)

    second, measured = ("channel", "1"), report["channels"][1]
    values = until(lambda: ("vd_db", second) in (found := series(monitor)) and found)
    for name, value in {
        **{name: measured[name] for name in ("background_dbfs", "total_dbfs", "vd_db")},
        "burst_rate_hertz": measured["bursts"]["rate"],
        "burst_duration_seconds": measured["bursts"]["duration"],
        "burst_time_ratio": measured["bursts"]["share"],
        "mains_frequency_hertz": measured["mains"]["frequency"],
        "mains_depth_db": measured["mains"]["depth_db"],
    }.items():
        assert values[name, second] == approx(value), name
    assert values["apd_dbfs", second, ("share", "0.5")] == approx(measured["apd"]["level_dbfs"][2])
    spectra = [dict(key[1:]) for key in values if key[0] == "spectrum_dbfs_per_hertz"]
    assert {labels["part"] for labels in spectra if labels["frequency"]} == {"background", "bursts"}
    assert {key[1][1] for key in values if key[0] == "fact"} == report["facts"].keys() != set()
    assert {key[1][1] for key in values if key[0] == "alert"} >= {
        *("no_input", "not_finite", "no_signal", "clipped", "coarse_quantisation", "predictable")
    }
    text = fetch(monitor, "/metrics")
    for name, kind in SURFACE["metrics"].items():
        assert re.search(f"# TYPE {name}(_total)? {kind}\n", text), name

    paths = ["/", "/blocks", "/view?block=estimator", "/metrics", "/bokeh/bokeh.min.js"]
    paths += ["/" + re.findall(r'"(assets/[^"]+)"', fetch(monitor, "/"))[0]]
    assert all(fetch(monitor, path) for path in paths)
    change = {"block": "estimator", "params": {"half_life": "10s"}}
    assert json.loads(fetch(monitor, "/set", json.dumps(change)))["ok"]
    for route in SURFACE["http"]["routes"]:
        assert any(re.match(route, path.partition("?")[0]) for path in [*paths, "/set"]), route
    with gs.ControlClient(monitor.control_endpoint(), timeout=PATIENCE) as client:
        assert client.get()["status"]["alerts"].keys() <= {"no_input"}
    monitor.popen.stdin.close()
    monitor.popen.wait(PATIENCE)
    assert gs.load_model("site.toml").source_rate == RATE


def use_the_status_and_metrics_of_a_mirror(launch, open_socket):
    monitor, sender, receiver = map(open_socket, (zmq.XPUB, zmq.PUSH, zmq.PULL))
    mirror = launch(
        *("inject", address("pull", sender), address("push", receiver), "--rate", "8k"),
        *("--snr-db", "20", "--mirror", monitor.last_endpoint.decode()),
        *("--control", ANY_PORT, "--http", "127.0.0.1:0"),
    )
    monitor.recv()  # the subscription
    monitor.send_multipart(stored_messages("estimate")[0])
    until(lambda: series(mirror).get(("mirror_updates_total",)))
    send_samples(sender, np.ones(4000, np.float32), 0)
    assert receive(receiver)[0]["origin"]["model"]["kind"] == "sum"
    values = until(lambda: ("total_snr_db",) in (found := series(mirror)) and found)
    assert values["total_snr_db",] < values["background_snr_db",] == approx(20)
    assert 0 == values["mirror_refused_total",] < values["mirror_age_seconds",]
    with gs.ControlClient(mirror.control_endpoint(), timeout=PATIENCE) as client:
        status = client.get()["status"]
    assert status.keys() >= ACHIEVED_KEYS | {"past_full_scale"}
    assert status["mirror"].items() >= {"updates": 1, "refused": 0, "error": None}.items()
