"""Trials on a Dask cluster."""

import asyncio
import contextlib
import functools
import itertools
import logging
import queue
import tempfile
import threading
import uuid
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from gsstream import __version__
from gsstream.errors import InputError, require_extra
from gsstream.studies.registry import find_study
from gsstream.studies.study import Study
from gsstream.studies.sweep.config import Sweep
from gsstream.studies.trial import explain, failure, run_trial

if TYPE_CHECKING:
    from distributed import Client, Future

log = logging.getLogger(__name__)

T = TypeVar("T")

# A scheduler answers in milliseconds, and a wrong address should fail while the user watches.
CONNECT_SECONDS = 4
# Two batches keep a large cluster busy, without a million tasks in the scheduler's memory.
_BATCH = 1024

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


async def _identify(address: str) -> None:
    """Ask who listens. A Dask client would wait for ever on a port that is not a scheduler's."""
    from distributed import Security, rpc

    peer = rpc(address, connection_args=Security().get_connection_args("client"))
    async with asyncio.timeout(CONNECT_SECONDS), peer:
        if (kind := (await peer.identity())["type"]) != "Scheduler":
            raise ValueError(f"it is a {kind}")


@contextlib.contextmanager
def _connection(address: str) -> Iterator["Client"]:
    require_extra("cluster", "distributed", "--scheduler")
    from distributed import Client

    with contextlib.ExitStack() as stack:
        # The client logs tracebacks for a lost connection, which `_reply` reports in one line.
        dask_log = logging.getLogger("distributed.client")
        stack.callback(dask_log.setLevel, dask_log.level)
        dask_log.setLevel(logging.CRITICAL)
        try:
            with ThreadPoolExecutor(1) as thread:  # In a notebook, this thread has a running loop.
                thread.submit(asyncio.run, _identify(address)).result()
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            silence = f"none answered in {CONNECT_SECONDS} s; check the host and the port"
            reason = " ".join(str(error).split()) or silence
            raise InputError(f"cannot reach a Dask scheduler at {address}: {reason:.200}") from None
        if not stack.enter_context(client).nthreads():
            log.warning("the scheduler at %s has no workers yet; waiting for one", address)
        yield client


def _replies(
    client: "Client", done: list["Future"], address: str
) -> Iterator[tuple["Future", str]]:
    """Fetched in one request, or one by one if any of them holds an error."""
    try:
        return zip(done, client.gather(done), strict=True)
    except Exception:
        return ((future, _reply(future, address)) for future in done)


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
    task = functools.partial(_run_on_worker, *setup)
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    running: dict[Future, T] = {}
    with _connection(address) as client:
        while True:
            if len(running) <= _BATCH and (batch := dict(itertools.islice(requests, _BATCH))):
                futures = client.map(task, list(batch.values()), key="trial", pure=False)
                for tag, future in zip(batch, futures, strict=True):
                    running[future] = tag
                    future.add_done_callback(finished.put)
            if not running:
                return
            done = [finished.get()]
            done += [finished.get() for _ in range(finished.qsize())]
            for future, reply in _replies(client, done, address):
                yield running.pop(future), reply
