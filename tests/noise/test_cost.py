"""No model may hang a stream, however its parts are nested."""

import pytest

from gsstream import InputError, NoiseGenerator, load_model
from gsstream.noise.base import model_from_table

WHITE = {"kind": "gaussian", "gamma": 1}


def nested(*rates, inner=WHITE):
    for rate in reversed(rates):
        inner = {"kind": "sum", "source_rate": rate, "parts": {"a": inner}}
    return inner


def many(count, part):
    return {"kind": "sum", "parts": {str(n): part for n in range(count)}}


@pytest.mark.parametrize(
    ("table", "what"),
    [
        (nested(1e6, 1e9), "each sample"),
        (nested(1e7, 1e11), "each sample"),
        (nested(3e4, 9e5, 2.7e7, 8e8), "each sample"),
        (many(30, nested(1e7)), "each sample"),
        (nested(1e7, inner={"kind": "tones", "tones": [[1, 1]] * 256}), None),
        (nested(1e-6, 1e-2, 1e2), "each sample"),  # cheap on average, but not inside
        ({"kind": "filtered", "response": [[0, 0], [9, -9]], "source": nested(1e7)}, "the first"),
    ],
)
def test_the_whole_cost_is_bounded(table, what):
    noise = NoiseGenerator(load_model("paper"), rate=1000)
    if what is None:
        noise.check_model(model_from_table(table))
        return
    with pytest.raises(InputError, match=f"{what}.* would cost"):
        noise.set_model(model_from_table(table))
    assert len(noise.generate(10)) == 10


@pytest.mark.parametrize("name", ["shrimp-twin", "mains-twin", "sferics-twin", "hf-crashes-twin"])
def test_a_twin_is_allowed_at_the_lowest_rate_that_it_converts_to(name):
    twin = load_model(name)
    NoiseGenerator(load_model("paper"), rate=twin.source_rate / 9999).check_model(twin)


def test_a_background_that_would_take_minutes_to_measure_is_summed(caplog):
    model = model_from_table(nested(1e3, 1e7) | {"measured_background": True})
    assert model.background_in_band(None, None, 1000, False) == pytest.approx(2e-4)
    assert "too slow to measure" in caplog.text
