"""Figures that would mislead stay out of the table."""

import pytest

from gsstream.estimation.gs.report import in_words
from gsstream.monitor.table import EstimateTable
from tests.web.stand_ins import MODEL, STDERR, estimate


@pytest.mark.parametrize(
    ("name", "value", "error", "words"),
    [
        ("alpha", 999, 8450, "no heavy tail"),
        ("alpha", 999, None, "no heavy tail"),
        ("alpha", 40, 60, "no heavy tail"),
        ("alpha", 40, 3, None),
        ("alpha", 3, 4, "not determined"),
        ("rho", 0.6, 1.6, "not determined"),
        ("rho", 0.01, 0.02, None),
        ("gamma_s", 1e-4, 1e-3, "not determined"),
        ("gamma_s", None, None, "not determined"),
        ("correlation_1", -0.01, 0.02, None),
        ("correlation_1", 0.5, 0.9, "not determined"),
    ],
)
def test_words_replace_only_the_figures_that_mean_nothing(name, value, error, words):
    assert in_words(name, value, error) == words


def printed(capsys, *reports):
    table = EstimateTable()
    for report in reports:
        table.add_row(report)
    table.conclude()
    return capsys.readouterr().out


def test_the_table_has_words_in_its_rows_and_at_its_end(capsys):
    vague = {"model": MODEL | {"alpha": 999.0}, "stderr": STDERR | {"alpha": 8450.0}}
    out = printed(capsys, estimate(**vague, warnings=["Too loud."], codes=["clipped"]))
    assert out.count("no heavy tail") == 2
    assert "999" not in out
    assert "alert: Too loud." in out


def test_noise_that_is_not_gs_loses_the_columns_and_their_notes(capsys):
    facts = {"not_gs": "It only describes.", "station": "One is always on."}
    before, after = printed(capsys, estimate(), estimate(facts=facts)).split("sample ")[1:]
    assert "alpha" in before
    assert "alpha" not in after
    assert "describes" not in after
    assert "note: One is always on." in after
    assert "--json has it" in after
    assert "alpha" in printed(capsys, estimate(facts=facts, truth=MODEL))
