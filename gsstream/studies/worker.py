"""A local worker process: one request a line on stdin, one reply a line on stdout."""

import contextlib
import json
import os
import signal
import sys
import threading

from gsstream.errors import InputError
from gsstream.studies.registry import find_trial
from gsstream.studies.trial import failure, run_trial


def _end_with_the_sweep(parent_pipe: int) -> None:
    """End this process group, so all that trials started too, when the sweep's pipe closes."""

    def watch() -> None:
        os.read(parent_pipe, 1)
        os.killpg(os.getpid(), signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
    # A thread cannot act while compiled code holds the GIL. On Linux, SIGIO is fatal by itself.
    with contextlib.suppress(ImportError):
        import fcntl

        fcntl.fcntl(parent_pipe, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(parent_pipe, fcntl.F_SETFL, os.O_ASYNC)


def main() -> None:
    name, folders, *parent_pipe = json.loads(sys.argv[1])
    if parent_pipe:  # Without one, a killed sweep's worker ends after its trial.
        _end_with_the_sweep(*parent_pipe)
    # A trial's own input and output must not touch the requests and replies.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    trial = None
    for request in requests:
        try:
            trial = trial or find_trial(name, folders)
            reply = run_trial(trial, request)
        except InputError as error:
            reply = failure(str(error))
        print(reply, file=replies, flush=True)


if __name__ == "__main__":
    main()
