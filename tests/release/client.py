"""A user's program, written against release 0.1.0: the names that `import gsstream` offers.

Here and in the other client modules, each `use_` function runs in an empty working directory.
"""

import copy
import json
import math
import sys
import tomllib
from pathlib import Path
from unittest import mock

import msgspec
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx, raises  # noqa: PT013
from scipy import stats

import gsstream
from gsstream import (
    Block,
    Estimate,
    GSModel,
    Injector,
    InputError,
    NoiseGenerator,
    OnlineEstimator,
    fit,
    inject,
    load_checkpoint,
    load_model,
    run_block,
    run_pipeline,
    save_checkpoint,
    save_model,
)

MODEL = GSModel(alpha=1.5, gamma_g=2, gamma_s=4, rho=0.6, correlation=[1, 0.7])
PARAMETERS = ("alpha", "gamma_g", "gamma_s", "rho", "correlation")
ESTIMATE_KEYS = {
    *("model", "stderr", "order", "method", "offset", "samples", "skipped", "bursts"),
    *("alarms", "warnings"),
}
STATUS_KEYS = {
    *("name", "type", "pid", "state", "waiting", "index", "samples", "rate", "throughput", "lost"),
    *("gaps", "restarts", "duplicates", "bad_messages", "bad_requests", "clipped"),
}


def noise(count, dtype="float32", model=MODEL, seed=7):
    return NoiseGenerator(model, seed=seed, dtype=dtype).generate(count)


def use_model_parameters():
    assert {"fit", "GSModel"} <= set(gsstream.__all__) <= set(dir(gsstream))
    assert gsstream.__version__[0].isdigit()
    assert (MODEL.kind, MODEL.order, MODEL.parameter_names()) == ("gs", 2, PARAMETERS)
    assert [getattr(MODEL, name) for name in PARAMETERS] == [1.5, 2, 4, 0.6, (1, 0.7)]
    assert {MODEL, GSModel.from_dict(parameters=MODEL.to_dict())} == {MODEL}
    assert MODEL.scaled(factor=10) == MODEL.replace(gamma_g=20, gamma_s=40)
    assert (MODEL.background_power, MODEL.gsnr_power) == approx((8, 24))
    assert (MODEL.snr_db(signal_power=80), MODEL.gsnr_db(signal_power=240)) == approx((10, 10))
    with raises(AttributeError):
        MODEL.alpha = 2
    with raises(InputError, match="rho") as refusal:
        MODEL.replace(rho=2)
    assert isinstance(refusal.value, ValueError)


def use_model_densities():
    background, bursts = stats.norm(scale=8**0.5), stats.t(1.5, scale=32**0.5)
    density, tail = (
        0.6 * getattr(background, name)(3) + 0.4 * getattr(bursts, name)(3)
        for name in ("pdf", "sf")
    )
    one = MODEL.marginal
    assert (one.pdf(x=3), one.logpdf(x=3)) == approx((density, math.log(density)))
    assert (one.sf(x=3), one.cdf(x=3)) == approx((tail, 1 - tail))
    assert (one.isf(probability=tail), one.ppf(probability=tail)) == approx((3, -3))
    assert one.exceedance(amplitude=3, is_complex=False) == approx(2 * tail)
    share = one.exceedance(3, is_complex=True)
    assert share > 2 * tail
    assert one.amplitude_exceeded(probability=share, is_complex=True) == approx(3)

    pair = 0.6 * background.pdf([3, 1]).prod()
    pair += 0.4 * stats.multivariate_t(shape=[[32, 22.4], [22.4, 32]], df=1.5).pdf([3, 1])
    assert MODEL.pdf(windows=[3, 1]) == approx(pair)
    assert MODEL.logpdf(windows=[3, 1]) == approx(math.log(pair))
    assert MODEL.log_likelihood(samples=[3, 1]) == approx(math.log(pair))
    assert MODEL.conditional_pdf(x=1, past=[9, 3]) == approx(pair / density)
    assert MODEL.conditional_logpdf(x=1, past=[3]) == approx(math.log(pair / density))
    assert MODEL.conditional_cdf(x=0j, past=[0j]) == approx(0.5 + 0.5j)
    gaussian = MODEL.replace(rho=1)
    assert gaussian.cf(t=[0.3, 0.4]) == approx(math.exp(-1))
    assert gaussian.abs_moment(r=2, is_complex=True) == approx(16)
    assert MODEL.abs_moment(2) == math.inf


def use_model_files():
    save_model(MODEL.scaled(2), "site.toml")
    with raises(InputError, match="exists"):
        save_model(MODEL, "site.toml")
    save_model(model=MODEL, path=Path("site.toml"), force=True, rate=8000, notes={"site": "Pier"})
    assert load_model(path_or_preset="site.toml") == MODEL
    stored = tomllib.loads(Path("site.toml").read_text())
    assert (stored["kind"], stored["rate"], stored["notes"]) == ("gs", 8000, {"site": "Pier"})
    Path("bare.toml").write_text("alpha = 1.5\ngamma_g = 2\ngamma_s = 4\nrho = 0.6\n")
    assert load_model("bare.toml") == MODEL.replace(correlation=[1])


def use_generator():
    generator = NoiseGenerator(model=MODEL, seed=7, dtype="complex64", threads=2)
    first = generator.generate(n=1000)
    assert_array_equal(first, noise(1000, "complex64"))
    assert (generator.model, generator.seed, generator.dtype) == (MODEL, 7, np.complex64)
    assert (generator.index, generator.overflows) == (1000, 0)
    generator.reset()
    assert_array_equal(generator.generate(1000), first)

    generator.set_model(model=load_model("paper"))
    state, twin = generator.get_state(), copy.deepcopy(generator)
    save_checkpoint(stateful=generator, path="noise.checkpoint")
    second = generator.generate(100)
    assert_array_equal(twin.generate(100), second)
    generator.set_state(state=state)
    assert_array_equal(generator.generate(100), second)
    load_checkpoint(stateful=generator, path="noise.checkpoint")
    assert_array_equal(generator.generate(100), second)
    assert NoiseGenerator(MODEL).seed != NoiseGenerator(MODEL).seed


def use_injector():
    signal, added = np.full(2000, 2.0), noise(2000, "float64")
    noisy = inject(signal=signal, model=MODEL, snr_db=0, seed=7)
    assert_allclose(noisy, signal + 0.5**0.5 * added, atol=1e-9)

    level = {"snr_db": None, "gsnr_db": 10, "signal_power": 240, "clip": 30, "enabled": True}
    injector = Injector(model=MODEL, seed=7, **level)
    injector.log_bursts(threshold=5, index=100)
    assert_allclose(injector.process(signal=signal), np.clip(signal + added, -30, 30), atol=1e-6)
    assert (injector.seed, injector.model, injector.gain) == (7, MODEL, approx(1))
    assert injector.level.items() >= level.items()
    assert injector.clipped == np.count_nonzero(abs(signal + added) > 30)
    bursts, above = injector.take_bursts(final=True), np.flatnonzero(abs(added) > 5 * 8**0.5)
    assert (bursts[0].start, sum(burst.length for burst in bursts)) == (100 + above[0], len(above))
    assert max(burst.peak for burst in bursts) == approx(abs(added).max())

    injector.set_level(snr_db=5, signal_power=None, clip=None)
    injector.set_model(model=load_model("class-a"))
    injector.measure(pieces=[signal, signal])
    assert (injector.level["gsnr_db"], injector.measured_power) == (None, approx(4))
    twin = Injector(MODEL)
    twin.set_state(state=injector.get_state())
    assert_array_equal(twin.process(signal), injector.process(signal))
    injector.set_level(enabled=False)
    assert injector.process(np.int16([1, 2, 3])).tolist() == [1, 2, 3]


def use_fit():
    x = noise(12_000, "float64") + 5
    for method in ("auto", "ml", "ecf", "apd"):
        estimate = fit(x=x, order=2, method=method)
        assert estimate.method == method.replace("auto", "ml")
        assert abs(estimate.model.alpha - 1.5) < 4 * estimate.stderr["alpha"] < 1.5
    assert fit(x, method="paper").method == "paper"

    read = []
    estimate = fit(lambda: [x[:6000], None, x[6000:], np.array([np.nan])], progress=read.append)
    assert max(read) >= 12_000
    assert (estimate.samples, estimate.skipped, estimate.model.order) == (12_000, 1, 2)
    assert (estimate.offset, estimate.unknown, estimate.alarms) == (approx(5, abs=0.2), (), ())
    assert estimate.bursts.keys() >= {"threshold", "rate", "mean_icl", "mean_cil"}
    assert json.loads(json.dumps(estimate.to_dict(), allow_nan=False)).keys() >= ESTIMATE_KEYS
    silence = fit(np.zeros(1000))
    assert (silence.model, isinstance(silence, Estimate)) == (None, True)
    assert silence.warnings


def use_estimate():
    plain = Estimate(
        model=MODEL,
        samples=10,
        method="ml",
        stderr={"alpha": 0.1},
        warnings=("few samples",),
        unknown=("rho",),
        skipped=1,
        offset=1 + 2j,
        bursts={"rate": 0.5},
        alarms=(5,),
    ).to_dict()
    assert plain["model"] == MODEL.to_dict() | {"rho": None}
    assert (plain["stderr"]["alpha"], plain["offset"], plain["alarms"]) == (0.1, [1, 2], [5])


def use_online_estimator():
    estimator = OnlineEstimator(order=2, method="ecf", half_life=1e6)
    estimator.update(x=noise(50_000))
    estimator.gap(lost=100)
    assert (estimator.order, estimator.method, estimator.half_life) == (2, "ecf", 1e6)
    assert (estimator.alarms, estimator.alarm_count) == ([], 0)
    assert estimator.estimate().model.gamma_g == approx(2, rel=0.05)
    amplitudes, shares = estimator.exceedance()
    assert np.interp(10, amplitudes, shares) == approx(MODEL.marginal.exceedance(10), rel=0.15)
    twin = OnlineEstimator(2, "ecf")
    twin.set_state(state=estimator.get_state())
    assert twin.estimate().to_dict() == estimator.estimate().to_dict()
    estimator.half_life = None
    estimator.update(noise(50_000, model=MODEL.scaled(10), seed=8))
    assert estimator.alarm_count == len(estimator.alarms) == 1
    assert 50_100 < estimator.alarms[0] <= 100_100
    estimator.reset()
    assert (estimator.estimate().samples, estimator.half_life) == (0, None)


def use_run_block():
    keys = {"model": MODEL, "seed": 7, "dtype": "float64", "threads": 1, "samples": 4e3}
    status = run_block(type="source", **keys, output=Path("x.npy"), checkpoint="x.checkpoint")
    assert status.keys() >= STATUS_KEYS | {"seed", "overflows"}
    assert_array_equal(np.load("x.npy"), noise(4000, "float64"))
    reports = []
    status = run_block("estimator", input="x.npy", order=2, every=2000, on_report=reports.append)
    assert [report["index"] for report in reports] == [2000, 4000]
    assert reports[-1].keys() >= ESTIMATE_KEYS | {"rate", "index", "time", "truth"}
    assert (status["estimate"], status["alarms"]) == (reports[-1], 0)


def use_run_pipeline():
    Path("site.toml").write_text(
        '[blocks.source]\nsamples = 500\noutput = "x.npy"\nseed = 7\nmodel = "paper"\n'
        'checkpoint = "x.checkpoint"\ncheckpoint_seconds = 5\nrestart = true\n'
        '[blocks.sink]\ninput = "x.npy"\n'
    )
    statuses = run_pipeline(config=Path("site.toml"), only="source")
    assert {name: status["samples"] for name, status in statuses.items()} == {"source": 500}
    assert_array_equal(np.load("x.npy"), noise(500, model=load_model("paper")))


class Blanker(Block):
    """Uses every hook, and tells in its status which were called."""

    class Settings(msgspec.Struct, frozen=True):
        threshold: float = 10.0

    takes_input, publishes_estimates, report_columns = True, False, ("index", "threshold")

    def __init__(self, settings):
        super().__init__(settings)
        self.threshold, self.heard, self.unsent = self.settings.threshold, {}, []

    def warm_up(self, dtype):
        self.heard["dtype"] = dtype.name

    def preview(self, recording):
        self.heard["length"] = sum(map(len, recording))

    def observe(self, buffer):
        self.heard["last"] = [buffer.index, buffer.end, buffer.rate, buffer.lost, buffer.restart]
        if self.reporting:
            self.unsent.append({"index": buffer.index, "threshold": self.threshold})

    def process(self, samples):
        return samples * (abs(samples) < self.threshold)

    def parameters(self):
        return {"threshold": self.threshold}

    def apply(self, parameters):
        self.threshold = parameters["threshold"]

    def origin(self):
        return {"seed": 42}

    def reports(self, final=False):
        reports, self.unsent = self.unsent, []
        return reports

    def status(self):
        return {"heard": self.heard, **self.parameters()}


def use_a_block_of_ones_own():
    package = Path("mine-1.dist-info")
    package.mkdir()
    (package / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (package / "entry_points.txt").write_text(f"[gsstream.blocks]\nblanker = {__name__}:Blanker\n")
    np.save("x.npy", np.float32([1, 5, 1, 5]))
    keys = {"input": "x.npy", "output": "y.sigmf-meta", "log": "log.csv", "buffer": 2, "rate": 10}
    keys |= {"threshold": 3, "schedule": [{"at": 2, "threshold": 9}], "checkpoint": "checkpoint"}
    with mock.patch.object(sys, "path", [str(Path.cwd()), *sys.path]):
        first, resumed = run_block("blanker", **keys), run_block("blanker", **keys)
    assert np.fromfile("y.sigmf-data", "<f4").tolist() == [1, 0, 1, 5]
    assert json.loads(Path("y.sigmf-meta").read_text())["global"]["gsstream:seed"] == 42
    assert first["heard"] == {"dtype": "float32", "length": 4, "last": [2, 4, 10, 0, False]}
    assert (resumed["threshold"], resumed["samples"]) == (9, 4)
    assert np.loadtxt("log.csv", delimiter=",", skiprows=1).tolist() == [[0, 3], [2, 3]]
    block = Blanker(Blanker.Settings())
    assert (block.view(), block.get_state()) == ({}, {"parameters": {"threshold": 10}})
    with raises(InputError, match="threshold"):
        block.revise(block.parameters(), {"treshold": 1})
