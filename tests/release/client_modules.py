"""A user's program, written against release 0.1.0: what only a longer import path reaches."""

import dataclasses
import json
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal
from pytest import approx, raises  # noqa: PT013

from gsstream import Block, InputError, load_model, run_block
from tests.release.client import MODEL, noise


def use_comparison_models():
    from gsstream.model import comparison

    class_a = {"impulsive_index": 0.1, "gaussian_ratio": 0.1, "sigma": 10}
    white, markov = comparison.ClassAModel(**class_a), comparison.MarkovMiddletonModel
    two_states = comparison.MarkovGaussianModel(
        sigma=3, power_ratio=100, burst_probability=0.1, stay=0.9
    )
    clusters = comparison.PoissonClusterModel(
        alpha=1.2, gamma_g=2, gamma_s=10, cluster_rate=0.01, mean_impulses=5
    )
    row, stable_power = [1, 0.8, 0.6, 0.4, 0.2], 2 * 2**1.2
    for model, background_power, gsnr_power in (
        (comparison.GaussianModel(gamma=2), 8, 8),
        (comparison.StableModel(alpha=1.2, gamma=2), 8, stable_power),
        (comparison.SubGaussianModel(alpha=1.2, gamma=2, correlation=row), 8, stable_power),
        (white, 100 / 11, None),
        (markov(**class_a, stay=0.9), 100 / 11, None),
        (two_states, 9, None),
        (clusters, 8, None),
    ):
        assert model == load_model(model.kind) == type(model).from_dict(model.to_dict())
        assert tuple(model.to_dict()) == model.parameter_names()
        assert model.scaled(factor=2).background_power == approx(4 * background_power)
        if gsnr_power:
            assert model.gsnr_power == approx(gsnr_power)
    with raises(InputError, match="GSNR"):
        _ = white.gsnr_power
    assert isinstance(two_states, comparison.SwitchingModel)
    assert np.array(two_states.states()).tolist() == [[0.9, 0.1], [9, 900]]
    assert (white.stay_probability, two_states.replace(stay=0.5).stay_probability) == (0, 0.5)
    assert_array_equal(white.states()[0], comparison.poisson_weights(mean=0.1))
    assert white.states()[0][0] == approx(math.exp(-0.1))
    assert clusters.mean_active == approx(0.05)
    assert (comparison.STABLE_ALPHA_RANGE, comparison.MAX_MEAN_ACTIVE) == ((0.3, 2), 20)


def use_bursts():
    from gsstream import bursts

    x = [0, 5, -7, 0, 0, 5, 0, 0]
    found = bursts.find_bursts(samples=x, threshold=1)
    assert isinstance(found, bursts.Bursts)
    columns = found.start, found.length, found.peak, found.gaps
    assert (len(found), *map(list, columns)) == (2, [1, 5], [2, 1], [7, 5], [2])
    assert bursts.cluster_lengths(samples=x, threshold=1).tolist() == [2, 1]
    summary = bursts.burst_statistics(samples=x, threshold=1)
    assert summary.to_dict() == {"threshold": 1, "rate": 0.25, "mean_icl": 1.5, "mean_cil": 2.5}
    assert summary == bursts.BurstStatistics.from_shares(threshold=1, above=0.375, starts=0.25)
    assert bursts.gaussian_median(is_complex=True) == approx(1.1774, abs=1e-4)
    assert bursts.robust_std(samples=[-1, 0, 1]) == approx(1.4826, abs=1e-4)
    assert bursts.burst_statistics([-1, 0, 1]).threshold == approx(6 * 1.4826, abs=1e-3)
    assert bursts.DEFAULT_THRESHOLD == 6

    finder, twin = bursts.BurstFinder(threshold=1, index=10), bursts.BurstFinder(9)
    assert len(finder.update(samples=[0, 2, -5])) == 0
    twin.set_state(state=finder.get_state())
    assert (twin.threshold, twin.flush().start.tolist()) == (1, [11])
    assert (finder.gap(lost=7).length.tolist(), finder.index) == ([2], 20)
    finder.threshold = 4
    assert finder.update([3, 5, 0]).start.tolist() == [21]


def use_cramer_rao_bound():
    from gsstream.estimation.bound import cramer_rao

    model = MODEL.replace(rho=1)
    bound = cramer_rao(model=model, samples=noise(50_000, model=model), count=5000)
    assert (bound["gamma_g"], bound["alpha"]) == (approx(2 / 10_000**0.5, rel=0.05), None)


def use_files():
    from gsstream.formats import files

    assert (files.needs_format(path="x.bin"), files.needs_format("x.wav")) == (True, False)
    assert (files.named_datatype(path="x.cs16").name, files.named_datatype("x.wav")) == (
        "ci16_le",
        None,
    )
    x = np.float32([0.5, -0.25, 2, 0])
    x.tofile("x.bin")
    options = files.ReadOptions(
        format="rf32_le", rate=8000, channel=None, iq=False, decimal=None, encoding=None
    )
    with files.open_file_reader(path="x.bin", options=options) as reader:
        assert (reader.rate, reader.length, reader.format) == (8000, 4, "rf32_le")
        first, position = reader.read(limit=3), reader.checkpoint()
    assert (first.index, first.end, first.rate, first.lost, first.changes) == (0, 3, 8000, 0, ())
    with files.open_file_reader("x.bin", options, resume=position) as reader:
        (rest,) = reader
        assert reader.read() is None

    storing = files.WriteOptions(format="ri16", force=True, rotate_bytes=None, rotate_seconds=None)
    with files.open_file_writer(path="y.wav", options=storing) as writer:
        writer.write(first)
        assert writer.clipped == 1
        position = writer.checkpoint()
    writer = files.open_file_writer("y.wav", storing, resume=position)
    writer.write(dataclasses.replace(rest, samples=np.float32([0.125])))
    writer.close()
    with files.open_file_reader("y.wav", files.ReadOptions()) as reader:
        assert reader.read().samples.tolist() == [0.5, -0.25, 32_767 / 32_768, 0.125]


def use_plots():
    from gsstream import plots

    axes, x = Figure().subplots(5), [3, 0, 0, -2, 4]
    line = plots.plot_waveform(ax=axes[0], samples=x, rate=8000, color="red")
    assert (max(line.get_ydata()), line.get_color()) == (4, "red")
    line = plots.plot_exceedance(ax=axes[1], samples=[1, -2, 2, 8], model=MODEL, label="mine")
    assert line.get_xydata().tolist() == [[1, 1], [2, 0.75], [8, 0.25]]
    assert [line.get_label() for line in axes[1].lines] == ["mine", "model"]
    tone = np.exp(0.5j * np.pi * np.arange(1024))
    line = plots.plot_spectrum(ax=axes[2], samples=tone, rate=400, segment=64, average="mean")
    assert line.get_xdata()[np.nanargmax(line.get_ydata())] == 100
    line = plots.plot_icl(ax=axes[3], samples=x, threshold=1, rate=None)
    assert line.get_xydata().tolist() == [[1, 1], [2, 0.5]]
    line = plots.plot_cil(ax=axes[4], samples=x, threshold=1, rate=None)
    assert line.get_xydata().tolist() == [[2, 1]]


def use_compare():
    from gsstream.studies.compare import ESTIMATE_NAME, VERSION, Comparison, Entry, compare

    x, begun = np.append(noise(5000, model=load_model("gaussian")), np.nan), []
    result = compare(
        samples=x,
        kinds=["gaussian"],
        order=1,
        threshold=2,
        seed=1,
        progress=lambda name, share: begun.append(name),
    )
    (best,) = result.ranking
    assert (type(result), type(best), set(begun)) == (Comparison, Entry, {"gaussian"})
    assert (best.name, best.model.gamma) == ("gaussian", approx(2, rel=0.1))
    assert (result.robust_std, result.skipped, result.estimate) == (approx(2.83, rel=0.1), 1, None)
    assert 0 < result.sampling_error < 1
    distances = best.distances
    assert distances.score == approx((distances.amplitude + distances.icl + distances.cil) / 3)
    recording = result.recording
    assert (len(recording.amplitudes), recording.threshold) == (5000, 2)
    assert len(recording.icl) == len(recording.cil) + 1
    assert best.profile.burst_rate == approx(recording.burst_rate, rel=0.3)
    plain = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (plain["version"], plain["ranking"]) == (VERSION, [best.to_dict()])
    assert plain.keys() >= {
        *("samples", "skipped", "robust_std", "threshold", "bursts", "burst_rate"),
        *("sampling_error_db", "estimate"),
    }
    assert best.to_dict().keys() >= {
        *("name", "score_db", "amplitude_db", "icl_db", "cil_db", "burst_rate", "model")
    }
    assert ESTIMATE_NAME == "gsstream fit"


def write_own_study():
    Path("power_trial.py").write_text("def square(seed, x):\n    return {'square': x * x}\n")
    Path("study.toml").write_text('trial = "power_trial:square"\nrounds = 2\n[grid]\nx = [2, 3]\n')


def use_run_sweep():
    from gsstream.studies.sweep import MAX_WORKERS, SweepOutput, run_sweep

    write_own_study()
    Path("out.csv").write_text("something else")
    counts = []
    output = run_sweep(
        config="study.toml",
        out="out.csv",
        workers=1,
        scheduler=None,
        force=True,
        progress=lambda done, total: counts.append((done, total)),
    )
    assert (type(output), counts[-1]) == (SweepOutput, (4, 4))
    assert [(row["x"], row["result_mean"]) for row in output.rows] == [(2, 4), (3, 9)]
    paths = output.results, output.summary, output.plot
    assert [str(path) for path in paths if path.exists()] == [
        "out.csv",
        "out.summary.csv",
        "out.png",
    ]
    with raises(InputError, match="workers"):
        run_sweep("study.toml", "out.csv", workers=MAX_WORKERS + 1)


def use_noise_settings():
    from gsstream_blocks.noise_settings import NoiseSettings, revise_model

    assert NoiseSettings(model="paper", **MODEL.to_dict(), seed=1).build_model() == MODEL
    table, update = {"kind": "gs", **MODEL.to_dict()}, {"rho": 0.1, "mine": 1}
    assert revise_model(table=table, update=update, other_names=["mine"]) == MODEL.replace(rho=0.1)
    assert revise_model(table, {"model": "sas"}) == load_model("sas")
    assert revise_model(table, {"kind": "gaussian", "gamma": 2}) == load_model("gaussian")


def use_shipped_blocks():
    from gsstream.formats.files import ReadOptions, open_file_reader
    from gsstream_blocks.estimator import Estimator
    from gsstream_blocks.injector import InjectorBlock
    from gsstream_blocks.sinks import Sink
    from gsstream_blocks.source import Source

    run_block("source", model=MODEL, seed=7, samples=3000, rate=8000, output="x.sigmf-meta")
    with open_file_reader("x.sigmf-meta", ReadOptions()) as reader:
        buffer = reader.read()
    x = buffer.samples
    source = Source(Source.Settings(**MODEL.to_dict(), seed=7, dtype="float32", threads=1))
    injector = InjectorBlock(InjectorBlock.Settings(seed=1, snr_db=0, burst_threshold=5))
    estimator = Estimator(Estimator.Settings(method="ml", order=2, interval=9, every=3000))
    assert (Source.takes_input, Estimator.publishes_estimates) == (False, True)
    assert_array_equal(source.process(np.empty(3000)), x)
    assert_array_equal(Sink(Sink.Settings()).process(x), x)
    assert (source.origin(), source.status()["seed"]) == (buffer.origin, 7)

    injector.reporting = True
    injector.warm_up(x.dtype)
    injector.preview([x])
    injector.observe(buffer)
    assert (injector.process(x) - x).std() > 0
    assert tuple(injector.reports(final=True)[0]) == InjectorBlock.report_columns
    assert (injector.origin()["level"]["snr_db"], injector.status()["gain"] > 0) == (0, True)

    estimator.observe(buffer)
    assert_array_equal(estimator.process(x), x)
    (report,) = estimator.reports(final=True)
    assert (report["truth"], report["rate"]) == (MODEL.to_dict(), 8000)
    assert estimator.status()["estimate"] == report
    assert estimator.view()

    changes = {source: {"rho": 0.9}, injector: {"clip": 3}, estimator: {"half_life": 5000}}
    for block, change in changes.items():
        assert isinstance(block, Block)
        block.apply(block.revise(block.parameters(), change))
        twin = type(block)(block.settings)
        twin.set_state(block.get_state())
        assert twin.parameters().items() >= change.items()
