"""The command that finds the level at which a user's receiver fails."""

import contextlib
import json as jsonlib
import logging
import signal
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar

import typer

from gsstream.cli.blocks import note_default_model
from gsstream.cli.commands.sweep import Restart, Scheduler
from gsstream.cli.options import (
    Band,
    InputOptions,
    Json,
    ModelOptions,
    amount,
    assignment,
    count,
    flag,
    option,
    seconds,
    with_groups,
)
from gsstream.cli.progress import progress_bar
from gsstream.errors import InputError

if TYPE_CHECKING:
    from gsstream.noise.base import NoiseModel

log = logging.getLogger(__name__)


def _error_rate(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not an error rate such as 1e-3 or 5%") from None


@dataclass(frozen=True)
class NoiseOptions(ModelOptions):
    model: Annotated[
        list[str] | None,
        option("A model file or preset; 'paper' without it. Repeat to compare.", metavar="NAME"),
    ] = None  # type: ignore[assignment]
    seed: Annotated[int | None, option("Seed of the noise; 0 without it.")] = None
    mirror: ClassVar[None] = None  # type: ignore[misc]  # A search needs noise that stays the same.


@dataclass(frozen=True)
class SearchOptions:
    pattern: Annotated[
        str | None, option("Picks out the error rate, such as 'BER (\\S+)'.", metavar="REGEX")
    ] = None
    timeout: Annotated[
        float | None,
        option("For one run; 60 s and twice the signal without it.", parser=seconds, metavar="S"),
    ] = None
    tolerance: Annotated[
        float | None, option("Stop at ± this many dB; 0.1 without it.", metavar="DB")
    ] = None
    max_runs: Annotated[
        int | None,
        option("Runs for each model, from 40; 200 without it.", parser=count, metavar="N"),
    ] = None
    start_db: Annotated[
        float | None, option("The SNR at which to begin; 120 without it.", metavar="DB")
    ] = None
    explain: Annotated[
        bool,
        flag("--explain", "Split the cost into colour, tones and bursts, and try the suppressor."),
    ] = False
    require_snr_db: Annotated[
        float | None, option("Exit with 1 unless this SNR is surely enough.", metavar="DB")
    ] = None
    transmitter: Annotated[
        str | None,
        option(
            "A shell command that makes the signal of each run from {seed}, into {} or on "
            "standard output. SIGNAL, if given, is its standard input.",
            metavar="COMMAND",
        ),
    ] = None
    band: Band = None
    bit_rate: Annotated[
        float | None, option("Bits a second; adds Eb/N0 to the result.", parser=amount, metavar="R")
    ] = None
    signal_power: Annotated[
        float | None, option("Mean |x|² of the signal; measured where active without it.")
    ] = None
    gain_db: Annotated[
        float | None, option("Scale the noisy signal; integers are made to fit without it.")
    ] = None
    output_format: Annotated[
        str | None, option("Give the receiver this type, such as rf32_le.", metavar="TYPE")
    ] = None
    out: Annotated[
        Path | None, option("The CSV of runs; named after the signal without it.", metavar="FILE")
    ] = None
    workers: Annotated[
        int | None, option("Receivers to run at once; 1 without it.", metavar="N")
    ] = None
    scheduler: Scheduler = None
    force: Restart = False


@with_groups
def margin(
    input: Annotated[
        str | None, typer.Argument(metavar="SIGNAL", help="A clean transmission, or -.")
    ] = None,
    *,
    receiver: Annotated[
        list[str],
        option(
            "A shell command that prints an error rate. The noisy file takes the place of {}, "
            "or else is standard input. Repeat to compare.",
            metavar="COMMAND",
        ),
    ],
    target: Annotated[
        float, option("The error rate to find, such as 1e-3.", parser=_error_rate, metavar="RATE")
    ],
    noise: NoiseOptions,
    search: SearchOptions,
    json: Json = False,
    source: InputOptions,
) -> None:
    """Find the SNR at which your receiver reaches an error rate. Run it again to resume."""
    from gsstream.runtime.endpoints import open_input
    from gsstream.studies.margin.report import table
    from gsstream.studies.margin.run import MarginSettings, find_margin
    from gsstream.transport.waiting import Waiter

    given = {key: value for key, value in vars(search).items() if value is not None}
    given |= {"seed": noise.seed or 0, "center": noise.center, "reading": source.read_options()}
    settings = MarginSettings(receivers=receiver, target=target, **given)
    if input is None and not settings.transmitter:
        raise InputError("give SIGNAL, a clean transmission, or a --transmitter that makes one")
    path = Path(input or "")
    # A name that no file has only tells the format of what the transmitter makes.
    is_read = input and (not settings.transmitter or input == "-" or path.exists())
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Leave no copy of the signal.
    with contextlib.ExitStack() as stack:
        reader = None
        if input and is_read:
            reader = stack.enter_context(open_input(input, settings.reading, Waiter()))
        show = stack.enter_context(progress_bar())
        result = find_margin(
            path, reader, partial(_models, noise), settings, lambda caption: show(caption, 1, None)
        )
    print(jsonlib.dumps(result, allow_nan=False) if json else table(result))
    for row in result["models"]:
        receiver_name = f" and the receiver {row['receiver']!r}" if row["receiver"] else ""
        for warning in row["warnings"]:
            log.warning("with the model %s%s, %s", row["model"], receiver_name, warning)
    log.info("wrote %s", ", ".join(filter(None, map(result.get, ("results", "summary", "plot")))))
    if result["passed"] is False:
        raise typer.Exit(1)


def _models(noise: NoiseOptions, rate: float | None) -> dict[str, "NoiseModel"]:
    """Parameters and --resample apply to each model but the Gaussian noise that is compared."""
    from gsstream.noise.gs.model import GSModel
    from gsstream.noise.model_files import DEFAULT_PRESET
    from gsstream.noise.resolver import resolve_for_stream
    from gsstream.studies.margin.study import REFERENCE

    keys = {name: getattr(noise, name, None) for name in (*GSModel.parameter_names(), "extend")}
    keys = {name: value for name, value in keys.items() if value is not None}
    keys |= dict(map(assignment, noise.assignments or ()))
    if not noise.model:
        name = str(keys.get("model") or keys.get("kind") or DEFAULT_PRESET)
        model = resolve_for_stream(keys, resample=noise.resample, rate=rate).model
        note_default_model(keys)
        return {name: model}
    models = {}
    for name in noise.model:
        is_reference = name == REFERENCE and len(noise.model) > 1
        overrides, resample = ({}, False) if is_reference else (keys, noise.resample)
        try:
            given = {**overrides, "model": name}
            models[name] = resolve_for_stream(given, resample=resample, rate=rate).model
        except InputError as error:
            is_named = not (overrides or resample)
            raise InputError(str(error) if is_named else f"--model {name}: {error}") from None
    return models
