"""Warnings about a recording or an estimate: a sentence for people, and a code for programs."""

from typing import NamedTuple

# True marks an alert: a fault of the input that an operator can act on. The others are lasting
# facts about the channel or the model. The codes keep their meaning in later releases.
WARNING_CODES: dict[str, bool] = {
    "clipped": True,
    "coarse_quantisation": True,
    "no_signal": True,
    "predictable": True,
    "too_busy": True,
    "poor_twin": True,
    "too_few_samples": False,
    "skipped_samples": False,
    "silence_left_out": False,
    "gaps": False,
    "fades_left_out": False,
    "drifting_offset": False,
    "not_steady": False,
    "blended": False,
    "signals": False,
    "station": False,
    "long_bursts": False,
    "tone_at_start": False,
    "tone": False,
    "coloured": False,
    "no_impulses": False,
    "no_background": False,
    "light_tails": False,
    "too_vague": False,
    "changed_to_apd": False,
    "correlation_moved": False,
    "not_gs": False,
    "poor_fit": False,
    "no_solution": False,
    "try_twin": False,
}


class Notice(NamedTuple):
    """One warning. `code` is a key of `WARNING_CODES`, and `text` may change between releases."""

    code: str
    text: str

    @property
    def kind(self) -> str:
        """What people call it: an "alert" or a "note"."""
        return "alert" if WARNING_CODES.get(self.code, True) else "note"
