import csv
import io
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsstream.errors import InputError
from gsstream.formats.codecs.table import reader as table
from tests.formats.helpers import noise, read, read_buffers

VALUES = [0.5, -1.25, 1234.5, 0.0, 2.0]
CLEAN = "time,volts\n0,0.5\n0.001,-1.25\n0.002,1234.5\n0.003,0\n0.004,2\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def with_rows(heading, row):
    return heading + "".join(row.format(n=n, v=value) for n, value in enumerate(VALUES))


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "x.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "x.csv"

    return save


SAME_AS_CLEAN = {
    "titles": "Bench 4, 20 °C\nPoints,5\n\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN.replace("0.003", "# half way\n0.003"),
    "numpy heading": "# " + CLEAN.replace(",", " "),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces and decimal commas": EUROPEAN.replace(";", "   "),
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": with_rows("Zeit (µs);U\n", "{n}000;{v}\n").encode("cp1252"),
    "stray zero": CLEAN.replace("volts", "volts\0"),
    "unit row": with_rows("Time,Channel A\n(ms),(V)\n\n", "{n},{v}\n"),
    "numbered channel": with_rows("x-axis,1\nsecond,Volt\n", "{n}E-3,{v}\n"),
    "units in cells": with_rows("", "{n} ms,{v}\n"),
    "time last": with_rows("v,time_ms\n", "{v},{n}\n"),
    "pandas": with_rows(",t,v\n", "{n},0.00{n},{v}\n"),
    "timestamps": with_rows("when,v\n", "2025-03-01 12:00:00.00{n},{v}\n"),
    "increment": with_rows("X,CH1,Start,Increment,\nSequence,Volt,0,1e-03,\n", "{n},{v},\n"),
    "rate in a title": with_rows("Sample rate: 1 kHz\n", "{v}\n"),
    "settings beside": with_rows("Sample Interval,1e-3", ",,,0.00{n},{v},\n").replace(
        "\n,", "\n,,"
    ),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_ways_of_saving_one_table(save, caplog, name):
    samples, reader = read(save(SAME_AS_CLEAN[name]))
    assert (samples.tolist(), reader.rate, caplog.messages) == (VALUES, 1000, [])


@pytest.mark.parametrize(
    "text",
    [
        with_rows("", "{v}\n"),
        with_rows("volts\n", "{v}\n").replace(".", ","),
        with_rows("", "{n},{v}\n"),
        with_rows(",0\n", "{n},{v}\n"),
        with_rows("index\tvalue\n-\t-\n", "{n}\t{v}\n"),
    ],
)
def test_tables_without_a_rate(save, caplog, text):
    samples, reader = read(save(text))
    assert (samples.tolist(), reader.rate, caplog.messages) == (VALUES, None, [])


def test_samples_in_one_row(save):
    assert read(save(",".join(map(str, VALUES * 2000))))[0].tolist() == VALUES * 2000


def test_channels_by_number_and_name(save, caplog):
    path = save(with_rows("t,Left (V),Right (V)\n", "0.{n},7,{v}\n"))
    for channel in ("1", "Right (V)", "right"):
        assert read(path, channel=channel)[0].tolist() == VALUES
    assert read(path, iq=True)[0].tolist() == [7 + 1j * value for value in VALUES]
    assert not caplog.messages
    assert read(path)[0].tolist() == [7] * 5
    assert "1 = 'Right (V)'" in caplog.text


@pytest.mark.parametrize(
    ("text", "with_comma", "with_point"),
    [
        ("3,5\n1,25\n7,5\n", [3.5, 1.25, 7.5], [3, 1, 7]),
        ("1,234\n-5,678\n2,000\n".replace("\n", "\tok\n"), [1.234, -5.678, 2], [1234, -5678, 2000]),
        ("1.234\n-56\n2.000\n12\n", [1234, -56, 2000, 12], [1.234, -56, 2, 12]),
    ],
)
def test_ambiguous_marks_name_the_option(save, text, with_comma, with_point):
    with pytest.raises(InputError, match="--decimal"):
        read(save(text))
    assert read(save(text), decimal=",")[0].tolist() == with_comma
    assert read(save(text), decimal=".")[0].tolist() == with_point


def test_a_stated_encoding(save):
    path = save(with_rows("время;шум;фон\n", "0.{n};7;{v}\n").encode("cp1251"))
    assert read(path, encoding="cp1251", channel="фон")[0].tolist() == VALUES
    with pytest.raises(InputError, match="--encoding"):
        read(path, encoding="klingon")


@pytest.mark.parametrize(
    ("cell", "line"), [*itertools.product(["#N/A", "oops", "1,5", "1_0"], [2, 4]), ("", 4)]
)
def test_a_bad_cell_names_its_line(save, cell, line):
    value = str(VALUES[line - 2])
    with pytest.raises(InputError, match=f"line {line}: "):
        read(save(CLEAN.replace(value, cell)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("0.002", "nan"), "line 4: its time"),
        (with_rows("time,v\n", "0.{n},{v} furlongs\n"), "no number for a sample"),
        ("1 5 3\n4 2 6\n7 9\n1 2 3\n3 1 2\n2 2 8\n", "line 3: it has fewer"),
        ("time,volts\n", "no numbers"),
        ("1" * (table.MAX_LINE * 2), "line of over"),
        (b"\1\0\0\2\3\0\0\0" * 50, "--encoding"),
    ],
    ids=range(6),
)
def test_refusals(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read(save(text))


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (CLEAN + "Mean,247\n", "samples end at line 7"),
        (CLEAN + "0.005,", "samples end at line 7"),
        (with_rows("", "{v}\n").replace("0.0", "\n0.0"), "blank lines"),
        (with_rows("volts\nabout 0.3\n", "{v}\n"), "line 2, 'about 0.3'"),
        (CLEAN.replace("time", "time (ticks)"), "--rate"),
    ],
)
def test_whatever_is_left_out_or_assumed_is_reported(save, caplog, text, notice):
    assert read(save(text))[0].tolist() == VALUES
    assert notice in caplog.text


@pytest.mark.parametrize("block", [700, 1 << 20])
def test_jumps_in_rounded_times_become_gaps(save, caplog, monkeypatch, block):
    monkeypatch.setattr(table, "_BLOCK_CHARACTERS", block)
    indices = [*range(500), *range(501, 900), *range(1000, 1200), *range(300)]
    text = "".join(f"{index / 44100:.6f},{index % 7}\n" for index in indices)
    buffers, reader = read_buffers(save("t,v\n" + text))
    found = [(b.index, len(b.samples), b.lost, b.restart) for b in buffers]
    expected = [(0, 500, 0, False), (501, 399, 1, False), (1000, 200, 100, False)]
    assert (found, reader.rate) == ([*expected, (1200, 300, 0, True)], 44100)
    assert "jumps in time" in caplog.text


def test_uneven_times_are_reported(save, caplog):
    times = np.cumsum(np.random.default_rng(0).exponential(1e-3, 400))
    _, reader = read(save("t,v\n" + "".join(f"{time},1\n" for time in times)))
    assert reader.rate == pytest.approx(399 / np.ptp(times), rel=0.01)
    assert "uneven steps" in caplog.text


def test_a_fault_far_down_a_long_table(save, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_CHARACTERS", 2000)
    lines = [f"{value}" for value in noise(3000, "float64")]
    np.testing.assert_array_equal(read(save("\n".join(lines)))[0], noise(3000, "float64"))
    lines[2500] = "overload"
    with pytest.raises(InputError, match="line 2501: 'overload'"):
        read(save("\n".join(lines)))


@given(
    values=st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=30),
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    titles=st.lists(st.text("abcé ,;", max_size=12), max_size=3),
)
def test_round_trip(
    tmp_path_factory, values, separator, decimal, quoting, line_end, encoding, titles
):
    text = io.StringIO()
    rows = [[f"{n / 250:.3f}", f"{value:.17e}"] for n, value in enumerate(values)]
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=line_end).writerows(
        [[title] for title in titles]
        + [["Time", "Level"]]
        + [[cell.replace(".", decimal) for cell in row] for row in rows]
    )
    path = tmp_path_factory.getbasetemp() / "round.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    samples, reader = read(path)
    assert (samples.tolist(), reader.rate) == (values, 250)
