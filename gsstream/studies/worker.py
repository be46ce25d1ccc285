"""A local worker process: one request a line on stdin, one reply a line on stdout."""

import fcntl
import json
import os
import signal
import sys
import threading

from gsstream.errors import InputError
from gsstream.studies.registry import find_study
from gsstream.studies.trial import failure, run_trial


def _end_with_the_sweep(parent_pipe: int) -> None:
    """End this process group, so all that trials started too, when the sweep's pipe closes."""

    def watch() -> None:
        os.read(parent_pipe, 1)
        os.killpg(os.getpid(), signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
    # A thread cannot act while compiled code holds the GIL. On Linux, SIGIO is fatal by itself.
    fcntl.fcntl(parent_pipe, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(parent_pipe, fcntl.F_SETFL, os.O_ASYNC)


def main() -> None:
    trial, folders, parent_pipe = json.loads(sys.argv[1])
    _end_with_the_sweep(parent_pipe)
    # A trial's own input and output must not touch the requests and replies.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    study = None
    for request in requests:
        try:
            study = study or find_study(trial, folders)
            reply = run_trial(study, request)
        except InputError as error:
            reply = failure(str(error))
        print(reply, file=replies, flush=True)


if __name__ == "__main__":
    main()
