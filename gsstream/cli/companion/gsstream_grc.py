"""The GS Noise Source, GS Noise Injector and GS Noise Suppressor blocks of GNU Radio.

`gsstream grc` copies this file into GNU Radio's block library. It runs under GNU Radio's Python,
which may be as old as 3.8, and imports nothing of gsstream. Each block starts a gsstream process
and waits for its answer to every buffer, so no sample is under way when the flowgraph ends.

A message in either direction is a line of JSON, then as many bytes as its `size` says.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import subprocess
import sys
from typing import Any

import numpy as np

PROTOCOL = 1
# The installer fills these in: the Python that has gsstream, and the module path that it needs.
PYTHON, PYTHONPATH = sys.executable, ""

_WORK_DONE = -1
_REINSTALL = "run `gsstream grc` again if gsstream has moved or was upgraded"


class NoiseLink:
    """A gsstream process that makes noise, adds it to samples, or takes it out of them."""

    def __init__(self, name: str, fixed: dict[str, Any], settings: dict[str, Any]) -> None:
        self._name, self._fixed = name, fixed
        self._wanted = self._accepted = self._sent = _as_json(settings)
        self._process: subprocess.Popen[bytes] | None = None
        self._state, self.delay = b"", 0
        self.start()  # Now, so that a wrong setting is an exception before the flowgraph runs.

    def configure(self, settings: dict[str, Any]) -> None:
        """Take new settings from the next buffer on. It never waits, so a GUI stays lively."""
        self._wanted = _as_json(settings)

    def start(self) -> None:
        """Start the process. After a `stop`, the noise goes on where it was."""
        if self._process:
            return
        environment = {k: v for k, v in os.environ.items() if k != "PYTHONHOME"}
        try:
            self._process = subprocess.Popen(
                [PYTHON, "-P", "-m", "gsstream.cli.companion.server"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**environment, "PYTHONPATH": PYTHONPATH, "OPENBLAS_NUM_THREADS": "1"},
                # Ctrl-C is for the flowgraph. The process ends when its input closes.
                start_new_session=os.name == "posix",
            )
            hello = {"op": "start", "protocol": PROTOCOL, "name": self._name, **self._fixed}
            reply = self._ask({**hello, "settings": self._accepted}, self._state)[0]
            error, self.delay = reply.get("error"), reply.get("delay", 0)
        except OSError as fault:
            error = f"gsstream did not start ({fault}); {_REINSTALL}"
        if error:
            self._end()
            raise RuntimeError(f"{self._name}: {error}")

    def process(self, samples: np.ndarray | None, out: np.ndarray) -> int:
        """Fill `out`, and return what GNU Radio expects of `work`."""
        try:
            if (wanted := self._wanted) != self._sent:
                self._sent = wanted
                if error := self._ask({"op": "set", "settings": wanted})[0].get("error"):
                    self._say(f"the change is ignored: {error}")
                else:
                    self._accepted = wanted
            payload = b"" if samples is None else samples[: len(out)].tobytes()
            reply, noisy = self._ask({"op": "process", "count": len(out)}, payload)
            if not (error := reply.get("error")):
                out[:] = np.frombuffer(noisy, out.dtype)
                return len(out)
        except OSError as fault:
            error = str(fault)
        self._say(f"the stream ends here: {error}")
        return _WORK_DONE

    def stop(self) -> None:
        """End the process, keeping its state: GNU Radio also stops blocks to rewire them."""
        with contextlib.suppress(OSError):
            self._state = self._ask({"op": "stop"})[1]
        self._end()

    def _ask(self, request: dict[str, Any], payload: bytes = b"") -> tuple[dict[str, Any], bytes]:
        process = self._process
        if process and process.stdin and process.stdout:
            process.stdin.write(json.dumps({**request, "size": len(payload)}).encode() + b"\n")
            process.stdin.write(payload)
            process.stdin.flush()
            if (line := process.stdout.readline()).endswith(b"\n"):
                reply = json.loads(line)
                if len(content := process.stdout.read(reply["size"])) == reply["size"]:
                    return reply, content
        raise OSError("the gsstream process has ended")

    def _end(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:  # Closes the pipes, and waits.
                pass

    def _say(self, text: str) -> None:
        print(f"{self._name}: {text}", file=sys.stderr, flush=True)


def _as_json(settings: dict[str, Any]) -> str:
    return json.dumps(settings, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


@functools.lru_cache(maxsize=None)  # noqa: UP033
def _block_class() -> Any:
    from gnuradio import gr  # type: ignore[import-not-found]

    class NoiseBlock(gr.sync_block):
        def __init__(self, name: str, fixed: dict[str, Any], settings: dict[str, Any]) -> None:
            port = [np.dtype(fixed["dtype"])]
            gr.sync_block.__init__(self, name, [] if fixed["is_source"] else port, port)
            self._settings, self._link = settings, NoiseLink(name, fixed, settings)
            self.declare_sample_delay(self._link.delay)  # so that tags stay with their samples

        def configure(self, **changes: Any) -> None:
            self._settings = {**self._settings, **changes}
            self._link.configure(self._settings)

        def start(self) -> bool:
            self._link.start()
            return True

        def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
            return self._link.process(input_items[0] if input_items else None, output_items[0])

        def stop(self) -> bool:
            self._link.stop()
            return True

    return NoiseBlock


def noise_source(dtype: str = "complex64", seed: int | None = None, **settings: Any) -> Any:
    """A block that makes noise.

    Parameters
    ----------
    dtype : str
        "complex64" or "float32".
    seed : int, optional
        Without it a fresh one is drawn and printed.
    **settings
        `model`, `alpha`, `rho`, `amplitude`, `rate`, `enabled`, and a dict of further `parameters`.
        The block's `configure` takes the same, and changes them while it runs.

    Raises
    ------
    RuntimeError
        If gsstream does not start, or refuses a setting.
    """
    fixed = {"dtype": dtype, "seed": seed, "is_source": True}
    return _block_class()("GS Noise Source", fixed, settings)


def noise_injector(dtype: str = "complex64", seed: int | None = None, **settings: Any) -> Any:
    """A block that adds noise. Like `noise_source`, with `snr_db` and `signal_power` as level."""
    fixed = {"dtype": dtype, "seed": seed, "is_source": False}
    return _block_class()("GS Noise Injector", fixed, settings)


def noise_suppressor(dtype: str = "complex64", delay: int | None = None, **settings: Any) -> Any:
    """A block that takes bursts out, at most `delay` samples late. Its one setting is `enabled`."""
    fixed = {"dtype": dtype, "delay": delay, "is_source": False, "suppresses": True}
    return _block_class()("GS Noise Suppressor", fixed, settings)
