"""Phases as 64-bit fractions of a turn, which wrap by themselves and so never lose precision."""

from fractions import Fraction

TURN = 1 << 64


def phase_step(frequency: float, rate: float) -> int:
    """The advance in one sample. Its rounding adds up to 3e-7 of a turn in 1e13 samples."""
    return round(Fraction(frequency) / Fraction(rate) * TURN) % TURN
