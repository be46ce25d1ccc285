"""The process behind a GNU Radio block. `gsstream_grc.py` starts it, and describes the messages."""

import contextlib
import json
import logging
import os
from typing import IO, Any

import numpy as np

from gsstream.cli.companion.gsstream_grc import PROTOCOL
from gsstream.errors import InputError
from gsstream.formats.storage.checkpoints import pack, unpack
from gsstream.injection.injector import Injector
from gsstream.injection.levels import GAIN_NAMES, LEVEL_NAMES, Level
from gsstream.noise.base import NoiseModel
from gsstream.noise.resolver import resolve_for_stream
from gsstream.runtime.foreground import log_to_stderr
from gsstream.suppression.suppressor import Suppressor
from gsstream.validation import check_keys, finite_number, positive_number

log = logging.getLogger("gsstream.grc")


class _Noise:
    """An injector. A source is one that adds its noise to silence."""

    delay = 0

    def __init__(self, request: dict[str, Any], state: bytes) -> None:
        self._dtype, self._is_source = np.dtype(request["dtype"]), request["is_source"]
        self._model_keys: object = None
        model, level, self._sampling = self._read(request["settings"])
        keywords = {**level.to_dict(), **self._sampling}
        self._injector = Injector(model, seed=request["seed"], **keywords)
        self._try_out(model, level, self._sampling)
        if state:
            self._injector.set_state(unpack(state))
        elif request["seed"] is None:
            log.info("seed %d", self._injector.seed)

    def change(self, settings: str) -> None:
        model, level, sampling = self._read(settings)
        if sampling == self._sampling:
            self._injector.check(model, level)
            self._injector.configure(model, level)
        else:  # Noise for another rate or frequency has no past to keep.
            self._try_out(model, level, sampling)
            seed = (self._injector.seed + 1) % 2**64
            self._injector = Injector(model, seed=seed, **level.to_dict(), **sampling)
            self._sampling = sampling

    def process(self, count: int, payload: bytes) -> bytes:
        content = bytes(count * self._dtype.itemsize) if self._is_source else payload
        return self._injector.process(np.frombuffer(content, self._dtype)).tobytes()

    def state(self) -> bytes:
        return pack(self._injector.get_state())

    def _try_out(self, model: NoiseModel, level: Level, sampling: dict[str, Any]) -> None:
        """Compile and check everything now, before the stream depends on it."""
        Injector(model, seed=0, **level.to_dict(), **sampling).process(np.ones(1, self._dtype))

    def _read(self, settings: str) -> tuple[NoiseModel, Level, dict[str, Any]]:
        keys = {key: value for key, value in json.loads(settings).items() if value is not None}
        if not isinstance(more := keys.pop("parameters", {}), dict):
            raise InputError("More Parameters must be a dict, such as {'gamma_s': 4}")
        if sets_gain := more.keys() & set(GAIN_NAMES):
            keys.pop("snr_db", None)
        if self._is_source and "amplitude" in keys:
            if amplitude := finite_number("amplitude", keys.pop("amplitude")):
                keys |= {"signal_power": amplitude**2} | ({} if sets_gain else {"snr_db": 0})
            else:
                keys["enabled"] = False
        if keys.get("enabled") in (0, 1):  # A check box or a button gives numbers too.
            keys["enabled"] = bool(keys["enabled"])
        keys |= more
        rate = keys.pop("rate", None)
        sampling = {"rate": positive_number("the sample rate", rate) if rate else None}
        if (center := keys.pop("center", None)) is not None:
            sampling["center"] = center
        level = Level(**{name: keys.pop(name) for name in LEVEL_NAMES if name in keys})
        resample = bool(keys.pop("resample", False))
        # A model file is read, and warned of, once and not at each move of a level's slider.
        if (wanted := (keys, sampling["rate"], resample)) != self._model_keys:
            self._model = resolve_for_stream(
                keys, resample=resample, rate=sampling["rate"], other_names=LEVEL_NAMES
            ).model
            self._model_keys = wanted
        return self._model, level, sampling


class _Suppression:
    def __init__(self, request: dict[str, Any], state: bytes) -> None:
        self._dtype, self._suppressor = (
            np.dtype(request["dtype"]),
            Suppressor(delay=request["delay"]),
        )
        self.delay = self._suppressor.delay
        Suppressor().flush()  # Compile now, before the stream depends on it.
        if state:
            self._suppressor.set_state(unpack(state))
        self.change(request["settings"])

    def change(self, settings: str) -> None:
        check_keys(keys := json.loads(settings), ["enabled"])
        if (enabled := keys.get("enabled", True)) not in (0, 1):
            raise InputError(f"Suppressor On must be True or False, not {enabled!r:.80}")
        self._suppressor.enabled = bool(enabled)

    def process(self, count: int, payload: bytes) -> bytes:
        return self._suppressor.process(np.frombuffer(payload, self._dtype)).tobytes()

    def state(self) -> bytes:
        return pack(self._suppressor.get_state())


def _start(request: dict[str, Any], state: bytes) -> _Noise | _Suppression:
    log_to_stderr(request["name"])
    if request["protocol"] != PROTOCOL:
        raise InputError("the blocks are from another release; run `gsstream grc` again")
    return (_Suppression if request.get("suppresses") else _Noise)(request, state)


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """Answer a block until it stops or its process ends."""
    noise = None
    for line in requests:
        request = json.loads(line)
        if len(payload := requests.read(request["size"])) < request["size"]:
            return
        reply: dict[str, Any] = {}
        content = b""
        try:
            if noise is None:
                noise = _start(request, payload)
                reply = {"delay": noise.delay}
            elif request["op"] == "set":
                noise.change(request["settings"])
            elif request["op"] == "process":
                content = noise.process(request["count"], payload)
            else:
                content = noise.state()
        except InputError as error:
            reply = {"error": str(error)}
        replies.write(json.dumps({**reply, "size": len(content)}).encode() + b"\n" + content)
        replies.flush()


if __name__ == "__main__":
    # Whatever a kind from outside prints must not reach the block as a reply.
    with contextlib.suppress(BrokenPipeError), open(0, "rb") as stdin, open(os.dup(1), "wb") as out:
        os.dup2(2, 1)
        serve(stdin, out)
