"""Tick labels for logarithmic axes that stay apart, whether an axis spans one decade or ten."""

import math

from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter


def label_plainly(axis: Axis) -> None:
    def minor(value: float, position: int | None) -> str:
        low, high = sorted(axis.get_view_interval())
        leading = value / 10 ** math.floor(math.log10(value))
        wanted = high < 4 * low or (high < 100 * low and round(leading, 3) in (2, 5))
        return _number(value) if wanted else ""

    axis.set_tick_params(which="minor", pad=5)  # In line with the labels of the longer ticks.
    axis.set_major_formatter(FuncFormatter(lambda value, position: _number(value)))
    axis.set_minor_formatter(FuncFormatter(minor))


def _number(value: float) -> str:
    if 0.999e-3 < value < 1e4:
        return f"{value:.4g}"
    mantissa, exponent = f"{value:.3e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}{{\times}}"
    return rf"$\mathdefault{{{factor}10^{{{int(exponent)}}}}}$"
