"""The command line. Commands import what they need when they run, so that help is quick."""

import contextlib
import gc
import os
import sys

import typer

from gsstream import __version__
from gsstream.background import allow_process_tuning
from gsstream.cli.commands import (
    compare,
    ctl,
    fit,
    generate,
    grc,
    history,
    inject,
    margin,
    monitor,
    record,
    run,
    suppress,
    sweep,
    twin,
    utilities,
)
from gsstream.cli.expansion import how_to_join
from gsstream.cli.help import GroupedCommand
from gsstream.errors import InputError
from gsstream.runtime.foreground import describe, log_to_stderr

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    *(generate.generate, inject.inject, suppress.suppress),
    *(monitor.monitor, history.history, record.record),
    *(twin.twin, fit.fit, compare.compare, margin.margin, sweep.sweep),
    *(run.run, ctl.ctl, utilities.presets, utilities.devices, utilities.keygen, grc.grc),
):
    app.command(cls=GroupedCommand)(command)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Show the version."),
) -> None:
    """Generate, inject, suppress and monitor bursty impulsive noise.

    IN and OUT are a file, "-" for a pipe, or a socket such as push+tcp://127.0.0.1:5555.
    """
    if context.invoked_subcommand is None:
        print(f"gsstream {__version__}" if version else context.get_help())


def main() -> None:
    # Small matrices gain nothing from BLAS threads, which spin on the cores that blocks need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    allow_process_tuning()
    log_to_stderr("gsstream")
    code = _run()
    try:
        sys.stdout.flush()
    except BrokenPipeError:  # Or the interpreter would complain as it flushes again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    gc.freeze()  # Collecting Numba's objects would only delay the exit.
    sys.exit(code)


def _run() -> int:
    command = typer.main.get_command(app)
    try:
        with command.make_context("gsstream", sys.argv[1:]) as context:
            command.invoke(context)
    except typer.Exit as leave:
        return leave.exit_code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        return 0
    except (InputError, OSError) as error:
        return _fail(describe(error), 2 if isinstance(error, InputError) else 1)
    except Exception as error:
        # Typer's usage errors have no public base class in every version.
        if not hasattr(error, "format_message"):
            raise
        return _fail(_explained(error.format_message()), 2)
    return 0


def _explained(usage: str) -> str:
    """A usage error; but for more files than a command takes, how to give them as one."""
    if "unexpected extra argument" not in usage:
        return usage
    words = sys.argv[2:]
    extra = [n for n, word in enumerate(words) if os.path.isfile(word) and word in usage]
    if not extra or not extra[0] or not os.path.isfile(words[extra[0] - 1]):
        return usage
    files = [words[n] for n in (extra[0] - 1, *extra)]
    return f"the input is one name, and {len(files)} files are given; {how_to_join(files)}"


def _fail(cause: str, code: int) -> int:
    with contextlib.suppress(OSError):
        print(f"gsstream: error: {cause}", file=sys.stderr)
    return code
