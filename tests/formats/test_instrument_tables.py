"""Tables as instruments and programs write them: settings, units, dates and complex numbers."""

import io

import numpy as np
import pytest

from tests.formats.helpers import IQ, breaks, read, read_buffers

Z = np.round(IQ[:100].astype(complex), 6)
X = Z.real


def rows(form, values=X, step=1):
    return "".join(form.format(n=n * step, v=value) + "\n" for n, value in enumerate(values))


@pytest.fixture
def save(tmp_path):
    def save(text, name="x.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


AT_500_HZ = {
    "settings over a blank column": "Points,100\nSample rate,500\n" + rows(",{v}"),
    "settings over labels": "Record Length,100\nSample rate,500\n" + rows("CH1,{v}"),
    "a setting under its name": "Sample rate\n500\n" + rows("{v}"),
    "settings under their names": "Record Length,dt\n100,0.002\nn,v\n" + rows("{n},{v}"),
    "other settings over labels": "Gain,2\nOffset,0\nfs,500\n" + rows("CH1,{v}"),
    "a column of intervals": "t,v,dt\n" + rows("{n}e-3,{v},{n}", step=2).replace(",0\n", ",7\n"),
    "rigol": "CH1V,t0 =-6.0e-03, tInc = 2.0e-03,\n" + rows("{v},,"),
    "a key and a value": "# sample_rate_hz=500\n" + rows("{v}"),
    "an interval with its unit": "Time interval: 2 ms\n" + rows("{v}"),
    "unix milliseconds": "timestamp,X\n" + rows("1700000000{n:03},{v}", step=2),
    "unix microseconds, unnamed": rows("1700000000{n:03}000,{v}", step=2),
    "unix seconds": "unix_time,X\n" + rows("1700000000.{n:03},{v}", step=2),
    "arduino": "millis,X\n" + rows("{n},{v}", step=2),
}


@pytest.mark.parametrize("name", AT_500_HZ)
def test_settings_and_times_are_no_samples(save, caplog, name):
    samples, reader = read(save(AT_500_HZ[name]), channel="0")
    assert (samples.tolist(), reader.rate, caplog.messages) == (X.tolist(), 500, [])


def test_whole_seconds(save, caplog):
    assert read(save("unix time,X\n" + rows("170000{n:04},{v}", step=20)))[1].rate == 0.05
    assert not caplog.messages
    assert read(save("time,X\n" + rows("{n},{v}", step=20)))[1].rate == 0.05
    assert "--rate" in caplog.text


def test_counts_before_a_comma_under_a_sampling_period(save):
    counts = [4, 7, -1, 5, -8, 12] * 20
    samples, reader = read(save("Sampling Period,2.000e-06,\nData,\n" + rows("{v},", counts)))
    assert (samples.tolist(), reader.rate) == (counts, 500e3)


def test_bare_settings_above_a_column(save, caplog):
    samples, reader = read(save("100\n4.0e-10\n50\n0.37\n" + rows("{v}")))
    assert (samples.tolist(), reader.rate) == (X.tolist(), 2.5e9)
    assert "4 numbers are left out" in caplog.text
    assert read(save("48000\n16\n" + rows("{v}")))[0].tolist() == [48000, 16, *X]
    assert "--start 2" in caplog.text
    assert len(read(save("16,48000\n" + rows("{v},{v}")), iq=True)[0]) == 101
    assert "--start 1" in caplog.text


def test_heavy_tails_are_seldom_taken_for_settings(save, caplog):
    for values in np.random.default_rng(3).standard_t(1, (20, 60)):
        assert read(save(rows("{v}", values)))[0].tolist() == values.tolist()
    assert not caplog.messages


def test_a_record_that_begins_with_empty_cells(save, caplog):
    text = "x-axis,1\nsecond,Volt\n-0.006,\n-0.004,\n-0.002,\n" + rows("{n}e-3,{v}", step=2)
    samples, reader = read(save(text))
    assert (samples.tolist(), reader.rate) == (X.tolist(), 500)
    assert "after 3 rows" in caplog.text


@pytest.mark.parametrize("sign", ["∞", "Infinity", "1.#INF", "9.9E+37"])
def test_samples_over_range(save, caplog, sign):
    samples, _ = read(save("t,v\n" + rows("{n}e-3,{v}", [*X, sign, f"-{sign}", 1])))
    assert samples.tolist() == [*X, np.inf, -np.inf, 1]
    assert "2 values are over range" in caplog.text


@pytest.mark.parametrize("heading", ["Time,A,B\n(ms),(V),(mV)\n\n", "t_ms,I [V],Q [mV]\n"])
def test_columns_in_different_units_are_brought_to_one(save, heading):
    path = save(heading + "".join(f"{n},{z.real},{1e3 * z.imag}\n" for n, z in enumerate(Z)))
    np.testing.assert_allclose(read(path, iq=True)[0], Z, rtol=1e-12)
    np.testing.assert_allclose(read(path, channel="all")[0] @ [1, 1j], Z, rtol=1e-12)
    np.testing.assert_allclose(read(path, channel="1")[0], 1e3 * Z.imag)


def numpy_text(values, **options):
    np.savetxt(file := io.StringIO(), values, **options)
    return file.getvalue()


COMPLEX = {
    "matlab": rows("{v.real}{v.imag:+}i", Z),
    "matlab, spaced": rows("  {v.real} {v.imag:+}i", Z)
    .replace(" +", " + ")
    .replace(" -", " - ")
    .replace("  - ", " -"),
    "numpy": numpy_text(Z),
    "numpy with times": numpy_text(np.c_[np.arange(100) / 500, Z], delimiter=","),
    "pandas": ",iq\n" + rows("{n},{v}", Z.tolist()),
    "decimal commas": "t;z\n" + rows("{n}e-3;{v.real}{v.imag:+}i", Z).replace(".", ","),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_cells(save, name):
    np.testing.assert_array_equal(read(save(COMPLEX[name]))[0], Z)


def labview(segments, x_columns, *, separator="\t", decimal=".", counts_on=True):
    """Two channels at 500 Hz and one without samples. `segments` are ranges of sample numbers."""
    lines = [
        "LabVIEW Measurement|",
        "Writer_Version|2",
        "Separator|" + {"\t": "Tab", ",": "Comma"}[separator],
        "Decimal_Separator|.",
        f"X_Columns|{x_columns}",
        "Date|2024/01/01",
        "Time|10:00:00.5",
        "***End_of_Header***|",
    ]
    gap = "||" if x_columns == "Multi" else "|"
    for numbers in segments:
        first = numbers[0] if counts_on else 0
        lines += ["|", "***Start_Special***", "7|8|9", "***End_Special***", "Channels|3|"]
        for key, value in {
            "Samples": len(numbers),
            "Date": "2024/01/01",
            "Time": f"10:00:{numbers[0] / 500:09.6f}",
            "X_Dimension": "Time",
            "X0": f"{first / 500:.16E}",
            "Delta_X": "0.002000",
        }.items():
            lines.append(f"{key}|{gap.join([str(value)] * 3)}|")
        between = "|X_Value|" if x_columns == "Multi" else "|"
        lines += ["***End_of_Header***|||", f"X_Value|{between.join(['a', 'b', 'c'])}|Comment"]
        for n in numbers:
            time = "" if x_columns == "No" else f"{(n - numbers[0] + first) / 500:.6f}"
            cells = [f"{Z[n].real:.6f}", "", f"{Z[n].imag:.6f}"]
            row = f"|{time}|".join(cells) if x_columns == "Multi" else "|".join(cells)
            lines.append(f"{time}|{row}" + ("|12" if n == 3 else ""))
    return "\n".join(lines).replace(".", decimal).replace("|", separator) + "\n"


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("style", [{}, {"decimal": ","}, {"separator": ","}, {"counts_on": False}])
def test_labview(save, caplog, x_columns, style):
    samples, reader = read(save(labview([range(100)], x_columns, **style), "x.lvm"), iq=True)
    assert (samples.tolist(), reader.rate, caplog.messages) == (Z.tolist(), 500, [])
    text = labview([range(30), range(30, 60), range(70, 100)], x_columns, **style)
    buffers, reader = read_buffers(save(text, "x.txt"), channel="c")
    assert (breaks(buffers), reader.rate) == ([(0, 60, 0, False), (70, 30, 10, False)], 500)
    assert buffers[1].samples.tolist() == Z.imag[70:].tolist()
