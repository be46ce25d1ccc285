"""Talking to a running block from Python."""

import os
import threading
import time
from typing import Any, Self

import msgpack
import zmq

from gsstream.errors import InputError
from gsstream.quantities import Duration
from gsstream.transport.address import check_endpoint
from gsstream.transport.messages.packing import unpack_map
from gsstream.transport.zeromq.channel import Channel
from gsstream.transport.zeromq.security import Keys


class ControlClient:
    """Reads and sets the parameters of a running block. Threads may share one client.

    Parameters
    ----------
    endpoint : str
        The block's `--control` address: tcp://HOST:PORT or ipc://PATH.
    timeout : float
        Seconds to wait for each answer.
    key, server_key : path, optional
        Our secret key file and the block's public one, if it has keys.

    Raises
    ------
    InputError
        From any request that the block refuses, with its reason.
    TimeoutError
        From any request that gets no answer in time. The client can be used again.

    Examples
    --------
    >>> with ControlClient("tcp://127.0.0.1:5557") as block:  # doctest: +SKIP
    ...     first_sample = block.set(snr_db=10, at="2s")
    ...     lost = block.get()["status"]["lost"]
    """

    def __init__(
        self,
        endpoint: str,
        *,
        timeout: float = 5.0,
        key: str | os.PathLike[str] | None = None,
        server_key: str | os.PathLike[str] | None = None,
    ) -> None:
        self._endpoint = check_endpoint(endpoint, bind=False)
        self._timeout = timeout
        self._keys = Keys(
            key=os.fspath(key) if key else None,
            server_key=os.fspath(server_key) if server_key else None,
        )
        self._channel: Channel | None = None
        self._lock = threading.Lock()

    def get(self) -> dict[str, Any]:
        """Ask the block how it stands.

        Returns
        -------
        dict
            `index` of the next sample, the live `params` that it will have, the number of changes
            `pending` after it, and the block's `status`.
        """
        return self._accepted({"op": "get"})

    def set(self, *, at: Duration | None = None, **params: Any) -> int:
        """Change live parameters, all of them or none.

        Parameters
        ----------
        at : int or str, optional
            The sample index, or a time in the stream such as "10s". Without it, now.
        **params
            The new values. `model` may be a model, its table or a preset's name, but not a file.

        Returns
        -------
        int
            The index of the first sample that has them.
        """
        return self._accepted({"op": "set", "params": params, "at": at})["at"]

    def stop(self) -> None:
        """End the block's stream."""
        self._accepted({"op": "stop"})

    def request(self, message: dict[str, Any]) -> dict[str, Any]:
        """Send any control message, and return the reply as it is.

        Parameters
        ----------
        message : dict
            Plain values, as the wire page lays them out.
        """
        content = _pack(message)
        with self._lock:
            channel = self._channel or Channel(zmq.REQ, self._endpoint, bind=False, keys=self._keys)
            # A REQ socket that is owed a reply is of no further use.
            self._channel = None
            try:
                reply = self._exchange(channel, content)
            except BaseException:
                channel.close()
                raise
            self._channel = channel
            return reply

    def _exchange(self, channel: Channel, content: bytes) -> dict[str, Any]:
        deadline = time.monotonic() + self._timeout
        channel.send([content])
        while not (frames := channel.receive()):
            if channel.refused:
                raise InputError(f"{self._endpoint} refused us; check --key and --server-key")
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"no answer from {self._endpoint} within {self._timeout:g} s; "
                    "is a block's --control there, and do the keys match?"
                )
        return unpack_map(frames[0])

    def _accepted(self, message: dict[str, Any]) -> dict[str, Any]:
        reply = self.request(message)
        if not reply.get("ok"):
            raise InputError(str(reply.get("error")))
        return reply

    def close(self) -> None:
        """Release the socket. The block goes on."""
        with self._lock:
            if self._channel:
                self._channel.close()
            self._channel = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _pack(message: dict[str, Any]) -> bytes:
    def plain(value: Any) -> Any:
        if hasattr(value, "background_power"):
            return {"kind": value.kind, **value.to_dict()}
        if hasattr(value, "tolist"):
            return value.tolist()
        raise InputError(f"{value!r:.80} cannot be sent in a control message")

    return msgpack.packb(message, default=plain)
