"""Runs a user's receiver command on one file, and reads the error rate that it prints."""

import contextlib
import math
import os
import re
import signal
import subprocess
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from gsstream.errors import InputError
from gsstream.studies.trial import HAS_PROCESS_GROUPS

PLACEHOLDER = "{}"

_PATH_VARIABLE = "GSSTREAM_NOISY"
# A receiver may print for ever, and its result comes last.
_BYTES_KEPT = 1 << 20
# The pipes close with the command, unless it has left a daemon behind.
_DRAIN_SECONDS = 2
_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_NUMBER = re.compile(
    r"""(?<![\w.])(?:
        (?P<errors>\d{1,18})[ ]?/[ ]?(?P<total>\d{1,18})(?![\w.]\d)
      | (?P<value>[-+]?(?:(?:(?<!,)0,\d+(?![.,]?\d)|\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan\b))
        (?P<percent>[ ]?%)?
    )""",
    re.VERBOSE | re.IGNORECASE,
)
# Runs the command $1 on the input $2. Standard input is a pipe from us, and when that closes, even
# because we were killed, a watcher ends all that the command has started.
_GUARD = 'exec 3<&0 <"$2"; ( (read _ <&3; kill -s KILL 0) >/dev/null 2>&1 & ); exec sh -c "$1" 3<&-'


@dataclass(frozen=True)
class Receiver:
    """A shell command that reads a noisy signal and prints an error rate.

    Attributes
    ----------
    command : str
        The file's path takes the place of each {}. Without one, the file is standard input.
    pattern : str or None
        A regular expression whose last match, or the first group in it, holds the error rate.
        Without it, that is the last number printed.
    """

    command: str
    pattern: str | None = None

    def __post_init__(self) -> None:
        if not self.command.strip():
            raise InputError("--receiver is empty; give a command that prints an error rate")
        try:
            re.compile(self.pattern or "")
        except re.error as error:
            raise InputError(f"--pattern is not a regular expression: {error}") from None

    def error_rate(self, path: Path, folder: str | None, timeout: float) -> float:
        """Run it in `folder` for up to `timeout` seconds. Raises InputError if that gives none."""
        code, outputs = self._run(path, folder, timeout)
        lines = [line for text in outputs for line in text.splitlines() if line.strip()]
        said = f"its last line was {lines[-1].strip()[-200:]!r}" if lines else "it printed nothing"
        if code is None:
            raise InputError(
                f"the receiver did not end within {timeout:g} s and was stopped (--timeout allows "
                f"more); {said}"
            )
        if code:
            cause = f"exit code {code}" if code > 0 else signal.strsignal(-code)
            raise InputError(f"the receiver failed ({cause}); {said}")
        for text in outputs:
            if (rate := read_error_rate(text, self.pattern)) is not None:
                return rate
        wanted = f"no number that --pattern {self.pattern!r} picks" if self.pattern else "no number"
        raise InputError(f"the receiver printed {wanted}; {said}")

    def _run(self, path: Path, folder: str | None, timeout: float) -> tuple[int | None, list[str]]:
        """The exit code, or None if it hung, and the ends of standard output and error."""
        # A SigMF recording is named by its metadata, and its samples are the other file.
        data = path.with_suffix(".sigmf-data") if path.suffix == ".sigmf-meta" else path
        source = os.devnull if PLACEHOLDER in self.command else str(data)
        command = _with_path(self.command, str(path))
        with contextlib.ExitStack() as stack:
            start: dict[str, Any]
            if HAS_PROCESS_GROUPS:
                guarded = ["sh", "-c", _GUARD, "sh", command, source]
                start = {"args": guarded, "stdin": subprocess.PIPE, "start_new_session": True}
            else:
                stdin = stack.enter_context(open(source, "rb"))
                start = {"args": command, "stdin": stdin, "shell": True}
            start |= {"cwd": folder, "env": os.environ | {_PATH_VARIABLE: str(path)}}
            process = subprocess.Popen(**start, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
            tails = [_Tail(pipe) for pipe in (process.stdout, process.stderr) if pipe]
            try:
                code = process.wait(timeout)
            except subprocess.TimeoutExpired:
                code = None
            finally:
                if process.stdin:
                    process.stdin.close()
                process.terminate()
                process.wait()
        return code, [tail.text() for tail in tails]


def read_error_rate(text: str, pattern: str | None = None) -> float | None:
    """The last error rate in a receiver's output, if there is one. nan counts as 1.

    >>> [read_error_rate(text) for text in ("codec2: BER 1e-3", "lost 5 %", "3/200", "nan")]
    [0.001, 0.05, 0.015, 1.0]
    """
    start, end = 0, len(text)
    if pattern:
        if not (matches := list(re.finditer(pattern, text, re.MULTILINE))):
            return None
        start, end = matches[-1].span(min(matches[-1].re.groups, 1))
    if not (numbers := list(_NUMBER.finditer(text[start:end]))):
        return None
    number = numbers[-1]
    if number["total"]:
        rate = int(number["errors"]) / int(number["total"]) if int(number["total"]) else math.nan
    else:
        rate = float(number["value"].replace(",", ".")) / (100 if number["percent"] else 1)
    if rate < 0 or rate > 1:
        line = text[: start + number.end()].rpartition("\n")[2][-100:].strip()
        raise InputError(
            f"the receiver printed {line!r}, and {number[0]:.40} is not an error rate from 0 to 1; "
            "print the rate last, or pick it out with --pattern"
        )
    return 1.0 if math.isnan(rate) else rate


def _with_path(command: str, path: str) -> str:
    """Put the path in place of each {}, so that the shell takes it as text, quoted or not."""
    if re.fullmatch(r"[\w./-]+", path, re.ASCII):
        return command.replace(PLACEHOLDER, path)
    if os.name == "nt":
        return re.sub(r'"\{\}"|\{\}', lambda _: f'"{path}"', command)
    quote = ""

    def replace(match: re.Match[str]) -> str:
        nonlocal quote
        if (token := match[0]) == PLACEHOLDER:  # The shell never runs what a variable holds.
            return f'{quote}"${_PATH_VARIABLE}"{quote}'
        if token in "'\"" and quote in ("", token):
            quote = "" if quote else token
        return token

    return re.sub(r"""\{\}|\\["\\]|['"]""", replace, command)


class _Tail(threading.Thread):
    """Reads a pipe as it fills, and keeps its end."""

    def __init__(self, pipe: IO[bytes]) -> None:
        super().__init__(daemon=True)
        self._pipe, self._kept = pipe, bytearray()
        self.start()

    def run(self) -> None:
        with self._pipe:
            while chunk := os.read(self._pipe.fileno(), 1 << 16):
                self._kept += chunk
                del self._kept[:-_BYTES_KEPT]

    def text(self) -> str:
        self.join(_DRAIN_SECONDS)
        return _COLOURS.sub("", bytes(self._kept).decode(errors="replace"))
