"""Runs a user's shell command on a file, and ends all that it started."""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from gsstream.errors import InputError
from gsstream.studies.trial import HAS_PROCESS_GROUPS, USERS_PYTHONPATH

PLACEHOLDER = "{}"

_PATH_VARIABLE = "GSSTREAM_NOISY"
# A receiver may print for ever, and its result comes last.
_BYTES_KEPT = 1 << 20
# The pipes close with the command, unless it has left a daemon behind.
_DRAIN_SECONDS = 2
_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
# Runs the command $1 on the input $2. Standard input is a pipe from us, and when that closes, even
# because we were killed, a watcher ends all that the command has started.
_GUARD = 'exec 3<&0 <"$2"; ( (read _ <&3; kill -s KILL 0) >/dev/null 2>&1 & ); exec sh -c "$1" 3<&-'
# Removes the folder $1 when its pipe from us closes. A dying worker may still be writing there.
_CLEANER = 'read _; rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }'


def run_command(
    role: str,
    command: str,
    path: Path,
    folder: str | None,
    timeout: float,
    *,
    stdin: str = os.devnull,
    stdout: IO[bytes] | int = subprocess.PIPE,
) -> list[str]:
    """The ends of what it printed, with `path` in place of each {}. InputError if it fails."""
    command = _with_path(command, str(path))
    with contextlib.ExitStack() as stack:
        start: dict[str, Any]
        if HAS_PROCESS_GROUPS:
            guarded = ["sh", "-c", _GUARD, "sh", command, stdin]
            start = {"args": guarded, "stdin": subprocess.PIPE, "start_new_session": True}
        else:
            start = {
                "args": command,
                "stdin": stack.enter_context(open(stdin, "rb")),
                "shell": True,
            }
        start |= {"cwd": folder, "env": os.environ | {_PATH_VARIABLE: str(path)}}
        if USERS_PYTHONPATH in os.environ:  # Ours would break another Python, such as GNU Radio's.
            start["env"]["PYTHONPATH"] = os.environ[USERS_PYTHONPATH]
        process = subprocess.Popen(**start, stdout=stdout, stderr=subprocess.PIPE)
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
    outputs = [tail.text() for tail in tails]
    if code is None:
        raise InputError(
            f"the {role} did not end within {timeout:g} s and was stopped (--timeout allows "
            f"more); {last_words(outputs)}"
        )
    if code:
        cause = f"exit code {code}" if code > 0 else signal.strsignal(-code)
        raise InputError(f"the {role} failed ({cause}); {last_words(outputs)}")
    return outputs


def last_words(outputs: list[str]) -> str:
    lines = [line for text in outputs for line in text.splitlines() if line.strip()]
    return f"its last line was {lines[-1].strip()[-200:]!r}" if lines else "it printed nothing"


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder that is removed even if this process is killed."""
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="gsstream-", ignore_cleanup_errors=True)
        )
        if HAS_PROCESS_GROUPS:
            cleaner = ["sh", "-c", _CLEANER, "sh", folder]
            quiet: Any = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
            stack.enter_context(
                subprocess.Popen(cleaner, stdin=subprocess.PIPE, start_new_session=True, **quiet)
            )
        yield Path(folder)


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
