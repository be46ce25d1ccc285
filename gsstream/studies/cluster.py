"""Trials on a Dask cluster."""

import itertools
import logging
import queue
import tempfile
import threading
import uuid
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from gsstream import __version__
from gsstream.errors import InputError, require_extra
from gsstream.studies.config import Sweep
from gsstream.studies.study import Study, find_study
from gsstream.studies.trial import explain, failure, run_trial

if TYPE_CHECKING:
    from distributed import Client, Future

log = logging.getLogger(__name__)

T = TypeVar("T")

CONNECT_SECONDS = 3
# Enough to keep a large cluster busy, without a million tasks in the scheduler's memory.
_TASKS_IN_FLIGHT = 2048

# On a Dask worker: the study of each sweep that it has served.
_studies: dict[str, Study] = {}
_loading = threading.Lock()


def _run_on_worker(
    sweep_id: str, release: str, trial: str, sources: Mapping[str, bytes], request: str
) -> str:
    if release != __version__:
        return failure(f"a Dask worker has gsstream {__version__}, not {release}")
    with _loading:
        if sweep_id not in _studies:
            try:
                _studies[sweep_id] = find_study(trial, _unpack(sources))
            except InputError as error:
                return failure(f"on a Dask worker: {error}")
    return run_trial(_studies[sweep_id], request)


def _unpack(sources: Mapping[str, bytes]) -> list[str]:
    """Write the user's modules in the worker's scratch folder."""
    from distributed import get_worker

    folder = tempfile.mkdtemp(prefix="gsstream-", dir=get_worker().local_directory)
    for relative, source in sources.items():
        path = Path(folder, relative)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(source)
    return [folder]


def _connect(address: str) -> "Client":
    require_extra("cluster", "distributed", "--scheduler")
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TimeoutError, RuntimeError) as error:
        reason = " ".join(str(error.__cause__ or error).split()).rpartition(">: ")[2]
        raise InputError(f"cannot reach a Dask scheduler at {address}: {reason:.200}") from None
    if not client.nthreads():
        log.warning("the scheduler at %s has no workers yet; waiting for one", address)
    return client


def _reply(future: "Future", address: str) -> str:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return failure("each Dask worker that ran it died")
    except (CancelledError, OSError):
        raise InputError(
            f"lost the Dask scheduler at {address}; finished trials are saved, "
            "and the same command resumes"
        ) from None
    except Exception as error:
        return failure(f"on the cluster: {explain(error)}")


def run_on_cluster(
    sweep: Sweep, requests: Iterator[tuple[T, str]], address: str
) -> Generator[tuple[T, str], None, None]:
    """Yield each request's tag with its reply. Dask runs a lost worker's trials again."""
    setup = (uuid.uuid4().hex, __version__, sweep.trial, dict(sweep.study.sources))
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    running: dict[Future, T] = {}
    with _connect(address) as client:
        while True:
            for tag, request in itertools.islice(requests, _TASKS_IN_FLIGHT - len(running)):
                future = client.submit(_run_on_worker, *setup, request, pure=False)
                running[future] = tag
                future.add_done_callback(finished.put)
            if not running:
                return
            future = finished.get()
            yield running.pop(future), _reply(future, address)
