import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gsstream.studies.study import PlotOptions, PointResults
from gsstream.studies.sweep.run import run_sweep
from gsstream.studies.trials.likeness import LikenessStudy
from gsstream.studies.trials.waveform import WaveformStudy
from tests.studies.sweeps import read_rows

pytest.importorskip("matplotlib")


def run_once(study, **parameters):
    arguments = study.prepare(parameters, Path())
    results = [PointResults({}, arguments, [study.run(arguments, seed=1)])]
    summary = study.summarise(results)
    return results[0].rounds[0], summary, study.draw(results, summary, PlotOptions())


def test_a_waveform_is_drawn_and_white_bursts_have_their_known_rate():
    rows, (summary,), figure = run_once(WaveformStudy(), rho=1, samples=50, threshold=2)
    assert list(figure.axes[0].lines[0].get_ydata()) == [row["value"] for row in rows]
    above = 2 * stats.norm.sf(2)
    assert summary["rate"] == pytest.approx(above * (1 - above), abs=4 * math.sqrt(above / 4e6))


def test_gaussian_noise_is_refitted_and_drawn_with_its_known_densities():
    rows, summary, figure = run_once(
        LikenessStudy(), kind="gaussian", gamma=2, kinds=["gaussian"], threshold=1, samples=200_000
    )
    _, fitted = (row["value"] for row in rows if row["statistic"] == "gamma")
    assert fitted == pytest.approx(2, rel=0.02)
    assert [row["amplitude_db"] < 0.2 for row in summary] == [True, True]
    amplitude, icl, cil = (axes.lines[0].get_xydata()[:2].T for axes in figure.axes)
    above = 2 * stats.norm.sf(1)
    # Each of these bins holds 3,000 values or more, so 8 % is four standard errors.
    np.testing.assert_allclose(amplitude[1], stats.halfnorm.pdf(amplitude[0], 0, 8**0.5), rtol=0.08)
    np.testing.assert_allclose(icl[1], stats.geom.pmf(icl[0], 1 - above), rtol=0.08)
    np.testing.assert_allclose(cil[1], stats.geom.pmf(cil[0], above), rtol=0.08)


@pytest.mark.parametrize(
    ("study", "rows"),
    [
        ('trial = "ber"\nparameters.bits = 4000\ngrid.gsnr_db = [0, 90]', 10),
        ('trial = "estimators"\nparameters = {samples = 5000, methods = ["ml"]}', 9),
    ],
)
def test_a_built_in_study_runs_to_its_plot(sweep_folder, study, rows):
    (sweep_folder / "study.toml").write_text(study)
    output = run_sweep("study.toml", "r.csv", workers=1)
    assert len(read_rows(output.results)) == rows
    assert len(read_rows(output.summary)) >= rows
    assert output.plot.read_bytes().startswith(b"\x89PNG")
