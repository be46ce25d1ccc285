"""Real gsstream processes, and plain sockets to talk to them."""

import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import msgpack
import numpy as np

from gsstream import ControlClient

GSSTREAM = str(Path(sys.executable).with_name("gsstream"))
ANY_PORT = "tcp://127.0.0.1:0"
PATIENCE = 90  # seconds; the first use of a kernel compiles it


class Process:
    """A running command whose log lines can be waited for."""

    def __init__(self, command, **popen):
        popen = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, **popen}
        self.popen = subprocess.Popen([*map(str, command)], stderr=subprocess.PIPE, **popen)
        self.log = ""
        self._log_ended = False
        self._news = threading.Condition()
        self._clients = []
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self):
        with self.popen.stderr as lines:
            for line in lines:
                with self._news:
                    self.log += line.decode(errors="replace")
                    self._news.notify_all()
        with self._news:
            self._log_ended = True
            self._news.notify_all()

    def wait_for(self, pattern, nth=0):
        """The nth match of a regular expression in the log, once it is there."""

        def matches():
            return re.findall(pattern, self.log)[nth:]

        with self._news:
            self._news.wait_for(lambda: matches() or self._log_ended, PATIENCE)
            assert matches(), f"{pattern!r} is not in:\n{self.log}"
            return matches()[0]

    def sends_on(self, nth=0):
        return self.wait_for(r"sending on \w+\+(\S+)", nth)

    def receives_on(self, nth=0):
        return self.wait_for(r"receiving on \w+\+(\S+)", nth)

    def control_endpoint(self, nth=0, name=""):
        return self.wait_for(rf"{name}:? ?control on (\S+)", nth)

    def control(self, name="", **keys):
        """A client of the latest control socket of the block, or of a pipeline's named block."""
        self.control_endpoint(0, name)
        endpoint = self.control_endpoint(-1, name)
        self._clients.append(ControlClient(endpoint, timeout=PATIENCE, **keys))
        return self._clients[-1]

    def finish(self, code=0):
        """Wait for the exit, check its code, and return what was left on standard output."""
        output = (
            self.popen.stdout.read() if self.popen.stdout and not self.popen.stdout.closed else b""
        )
        self.popen.wait(PATIENCE)
        self._listener.join(PATIENCE)
        assert self.popen.returncode == code, self.log
        assert "Traceback" not in self.log, self.log
        return output

    def kill(self):
        self.popen.kill()
        self.popen.wait()
        for client in self._clients:
            client.close()


def until(condition):
    """Poll for a state of another process that announces itself by no event."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


def status_when(client, condition):
    return until(lambda: condition(status := client.get()["status"]) and status)


def send_samples(socket, samples, index, stream="s", **more):
    fields = {"v": 1, "type": "samples", "stream": stream, "index": index, "count": len(samples)}
    fields |= {"dtype": samples.dtype.name, "rate": None, "changes": [], **more}
    socket.send_multipart([msgpack.packb(fields), samples.tobytes()])


def send_end(socket, index, stream="s"):
    socket.send_multipart(
        [msgpack.packb({"v": 1, "type": "end", "stream": stream, "index": index}), b""]
    )


def receive(socket):
    packed, payload = socket.recv_multipart()
    header = msgpack.unpackb(packed)
    return header, np.frombuffer(payload, header["dtype"])


def receive_all(socket):
    """Every header up to and with the end mark, and all the samples."""
    messages = [receive(socket)]
    while messages[-1][0]["type"] != "end":
        messages.append(receive(socket))
    headers, pieces = zip(*messages, strict=True)
    return headers, np.concatenate(pieces)
