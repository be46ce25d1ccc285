"""A fitted twin, put into plain words."""

import math
from collections.abc import Iterator

from gsstream.estimation.twin.result import Score, TwinFit
from gsstream.noise.base import NoiseModel
from gsstream.noise.kinds.pulse_train import PulseTrainModel
from gsstream.plots.verdict import Verdict

_GOOD_DB, FAIR_DB = 1.0, 2.0  # of mean error; link budgets are seldom finer than the first
_CHANCE_FACTOR = 1.3  # The chance level is itself known only to about this factor.


def describe(twin: TwinFit) -> str:
    """What `gsstream twin` prints."""
    verdict = judge_twin(twin)
    width = max(len(name) for name, _ in parts(twin))
    lines = [summary(twin), "", verdict.headline, *verdict.sentences, ""]
    lines += [f"  {name:{width}}  {words}" for name, words in parts(twin)]
    if len(twin.scores) > 1:
        lines += ["", *(f"  channel {n}: {errors(score)}" for n, score in enumerate(twin.scores))]
    return "\n".join(lines + [f"\n{notice.kind}: {notice.text}" for notice in twin.notices])


def summary(twin: TwinFit) -> str:
    kind = "complex" if twin.scores[0].recorded.is_complex else "real"
    text = f"{twin.samples:,} {kind} samples at {twin.rate:,.10g} Hz"
    text += f" ({twin.samples / twin.rate:,.4g} s)"
    return text + (f", on {len(twin.scores)} channels" if len(twin.scores) > 1 else "")


def errors(score: Score) -> str:
    chance = "where chance alone gives {:.1f} and {:.1f}".format(*score.chance_error)
    return f"{_mean_and_percentile(*score.receiver_error)}, {chance}"


def _mean_and_percentile(mean: float, percentile: float) -> str:
    return f"{mean:.1f} dB on average and {percentile:.1f} dB at the 95th percentile"


def is_poor(error: float, score: Score) -> bool:
    """Whether a mean error in dB is large, and more than chance explains."""
    return error > max(FAIR_DB, _CHANCE_FACTOR * score.chance_error.mean)


def judge_twin(twin: TwinFit) -> Verdict:
    score = twin.worst_channel
    where = f" on the worst channel, {twin.scores.index(score)}" if len(twin.scores) > 1 else ""
    findings = (f"Receiver error{where}: {errors(score)}.", *_findings(twin, score))
    if (error := score.receiver_error.mean) <= _GOOD_DB:
        return Verdict("good", "A good twin.", findings)
    if is_poor(error, score):
        return Verdict("poor", "A poor twin: a test in it may mislead.", findings)
    if error <= _CHANCE_FACTOR * score.chance_error.mean:
        headline = "As good a twin as this recording can show; a longer one would tell more."
        return Verdict("open", headline, findings)
    return Verdict("partial", "A fair twin: allow for its error.", findings)


def _findings(twin: TwinFit, score: Score) -> Iterator[str]:
    tail, amplitudes = score.tail, score.amplitude_error_db
    if score.blanker_error:
        blanked = _mean_and_percentile(*score.blanker_error)
        yield f"With a blanker or a clipper in front of the receiver, the error is {blanked}."
    yield (
        f"Amplitudes agree within {max(map(abs, amplitudes.values())):.1f} dB, as far as the level "
        f"that {100 * min(amplitudes):g} % of the samples exceed."
    )
    text = (
        f"The recording supports the tail down to one sample in {1 / tail.supported_share:,.0f}. "
        f"Its largest is {tail.largest_recorded:.3g}"
    )
    if tail.seconds_between_larger:
        excess_db = 20 * math.log10(tail.largest_made / tail.largest_recorded)
        yield (
            f"{text}; the twin passes that once in {tail.seconds_between_larger:,.3g} s, and went "
            f"{excess_db:.0f} dB beyond it while it was scored."
        )
    else:
        yield f"{text}, which the twin did not pass while it was scored."
    if twin.cycle_hz:
        yield (
            f"The power follows the mains: it swings by {twin.cycle_depth_db:.1f} dB "
            f"at {twin.cycle_hz:.2f} Hz."
        )
    for hertz, depth_db in twin.periods[bool(twin.cycle_hz) :]:
        yield f"The power repeats at {hertz:,.5g} Hz, and swings by {depth_db:.1f} dB."
    if misses := twin.correlation_error:
        yield (
            f"Correlations between channels agree within {misses['waveform']:.2f} for the "
            f"waveform, and {misses['log_power']:.2f} for the log of the power."
        )


def parts(twin: TwinFit) -> list[tuple[str, str]]:
    """Each part's name, and what it is made of."""
    return [(name, ", ".join(_layers(part))) for name, part in vars(twin.model)["parts"].items()]


def _layers(model: NoiseModel) -> Iterator[str]:
    for source in model.children:
        yield from _layers(source)
    table = model.to_dict()
    if model.kind == "gaussian":
        yield "Gaussian noise"
    if model.kind == "gs":
        yield f"GS noise with α {table['alpha']:.2g}"
    if model.kind == "tones":
        low, high = (extreme(tone[0] for tone in table["tones"]) for extreme in (min, max))
        count = len(table["tones"])
        yield f"{count} tones from {low:,.0f} to {high:,.0f} Hz" if count > 1 else f"{low:,.1f} Hz"
    if isinstance(model, PulseTrainModel):
        what = f"groups of {len(model.pulses)} pulses" if model.group else "pulses"
        when = " at random times" if model.timing == "random" else ""
        yield f"{1 / model.period:,.5g} {what} a second{when}"
        yield f"a spread of {model.spread_db:.1f} dB"
        yield f"{model.phase} phase"
    if times := table.get("time_constant"):
        span = f"{1e3 * min(times):,.3g}" + (f" to {1e3 * max(times):,.4g}" if times[1:] else "")
        yield f"a slow gain of {math.hypot(*table['deviation_db']):.1f} dB over {span} ms"
    if profile := table.get("profile_db"):
        yield f"a cycle of {max(profile) - min(profile):.0f} dB"
    if model.kind in ("filtered", "array"):
        yield "filtered"
