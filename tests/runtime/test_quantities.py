import numpy as np
import pytest

from gsstream.errors import InputError
from gsstream.quantities import as_band, as_count, as_duration, as_seconds, to_samples


@pytest.mark.parametrize("value", [1000, 1e3, "1e3", "1k", "1_000", np.float32(1e3), np.int16(1e3)])
def test_a_count_may_be_written_in_any_way(value):
    assert repr(as_count("n", value)) == "1000"


@pytest.mark.parametrize("value", [1.5, -1, True, None, "1s", "1m", np.nan, np.inf, 2**63, [1]])
def test_what_is_no_count_is_refused_by_name(value):
    with pytest.raises(InputError, match=r"^rounds must be"):
        as_count("rounds", value)


@pytest.mark.parametrize(
    ("span", "rate", "samples"),
    [
        ("200k", None, 200_000),
        ("10s", 44_100, 441_000),
        ("250ms", 23.04e6, 5_760_000),
        ("1.1 s", 10, 11),
        ("30µs", 1e5, 3),
        ("2min", 0.5, 60),
        ("9999.000000001s", 1e9, 9_999_000_000_001),
    ],
)
def test_a_span_comes_to_its_samples(span, rate, samples):
    assert to_samples("start", as_duration("start", span), rate) == samples


@pytest.mark.parametrize(
    ("span", "rate", "cause"),
    [
        ("10s", None, "no sample rate; give --rate"),
        ("1us", 8000, "less than one sample"),
        ("10m", 8000, "such as 10s"),
        ("-1s", 8000, "above 0"),
        ("1e99s", 8000, r"below 2\*\*63"),
    ],
)
def test_a_span_that_cannot_be_used_says_why(span, rate, cause):
    with pytest.raises(InputError, match=cause):
        to_samples("every", span, rate, positive=True)


def test_times_and_bands():
    assert as_seconds("interval", "1.5h") == 5400
    assert as_band("band", "-2.5kHz:1M") == (-2500, 1e6)
    for wrong in ("300", "1:2:3", "3k:300", "a:b", 5):
        with pytest.raises(InputError, match=r"^band must"):
            as_band("band", wrong)
