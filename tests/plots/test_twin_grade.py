from dataclasses import replace

import numpy as np

from gsstream import fit_twin
from gsstream.plots.twin_report import _errors_by_receiver
from gsstream.plots.twin_text import describe


def test_a_twin_is_graded_in_words_and_its_bad_cells_are_marked():
    twin = fit_twin(np.random.default_rng(1).normal(size=30_000), 8000)
    (score,) = twin.scores
    assert "A good twin." in describe(twin)
    assert "worst" not in describe(twin)
    assert "<mark>" not in _errors_by_receiver(score)

    made_db = score.made_db + 9 * (score.recorded.rows["window"] > 1)
    loud = replace(score, made_db=made_db, receiver_error=score.recorded.error(made_db))
    assert "A poor twin" in describe(replace(twin, scores=(loud,)))
    rows = _errors_by_receiver(loud).split("<tr>")[2:]
    assert ["<mark>" in row for row in rows] == [False, True, True, True]
