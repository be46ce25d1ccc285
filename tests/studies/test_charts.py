import numpy as np
import pytest

from gsstream.errors import InputError
from gsstream.studies.study import PlotOptions, PointResults

charts = pytest.importorskip("gsstream.studies.charts")


def test_rows_become_sorted_lines_with_bars_and_one_reference():
    rows = [
        {"x": x, "y": x * gain, "name": name, "bar": (x, 9), "reference": x / 2}
        for name, gain in (("one", 1), ("_two", 2))
        for x in (2, 0, 1)
    ]
    chart = charts.LineChart("x", "y", [], ["name"], "value", "theory")
    figure = chart.draw(rows, PlotOptions(), log_y=True)
    (axes,) = figure.axes
    drawn = [line.get_ydata() for line in axes.lines]
    np.testing.assert_equal(drawn, [[np.nan, 1, 2], [np.nan, 2, 4], [np.nan, 0.5, 1]])
    assert axes.collections[0].get_segments()[1].tolist() == [[2, 2], [2, 9]]
    labels = [text.get_text().strip() for text in figure.legends[0].get_texts()]
    assert labels == ["one", "_two", "theory"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("y", [None, 0, np.inf, 1])
def test_text_on_x_and_values_that_cannot_be_shown_still_give_a_picture(y):
    rows = [{"x": x, "y": y} for x in ("$a^{$", [1, 0.5], None)]
    chart = charts.LineChart("x", "y", [], [], "value")
    image = charts.render(lambda: chart.draw(rows, PlotOptions(log_x=True), log_y=True), "$")
    assert image.startswith(b"\x89PNG")


def test_x_is_the_usual_parameter_if_it_varies_or_else_the_richest():
    points = [{"bits": bits, "rho": rho, "snr": 1} for bits in (1, 2, 3) for rho in (0, 1)]
    results = [PointResults(point, {}, []) for point in points]
    assert charts.choose_x(results, PlotOptions(), ["rho"]) == "rho"
    assert charts.choose_x(results, PlotOptions(), ["snr"]) == "bits"
    assert charts.choose_x(results, PlotOptions(x="snr")) == "snr"


def test_a_figure_too_large_to_read_is_declined():
    with pytest.raises(InputError, match="25 panels"):
        charts.panel_grid(25)
