"""Trials on a Dask cluster."""

import asyncio
import contextlib
import functools
import itertools
import json
import logging
import pkgutil
import queue
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from gsstream import __version__
from gsstream.errors import InputError, require_extra
from gsstream.studies.registry import find_trial
from gsstream.studies.study import Trial
from gsstream.studies.sweep.config import Plan
from gsstream.studies.trial import explain, failure, run_trial

if TYPE_CHECKING:
    from distributed import Client, Future

log = logging.getLogger(__name__)

T = TypeVar("T")
_Sources = Mapping[str, tuple[str, bytes]]  # by relative name: the path at home, and the content

# A scheduler answers in milliseconds, and a wrong address should fail while the user watches.
CONNECT_SECONDS = 4
# Dask restarts a dead worker within a few seconds, if it is going to.
NO_WORKER_SECONDS = 20
# The workers are looked at whenever no trial has ended for this long.
CHECK_SECONDS = 1
# Two batches keep a large cluster busy, without a million tasks in the scheduler's memory.
_BATCH = 1024
_RESUMES = "finished trials are saved, and the same command resumes"
# A call from the standard library, which a process without gsstream can receive too.
_ASK_RELEASE = (pkgutil.resolve_name, "gsstream:__version__")

# On a Dask worker: the trial of each sweep that it serves, and the folder of that trial's files.
_trials: dict[str, tuple[Trial, tempfile.TemporaryDirectory[str]]] = {}
_loading = threading.Lock()


def _run_on_worker(sweep_id: str, release: str, name: str, request: str, sources: _Sources) -> str:
    if release != __version__:
        return failure(f"a Dask worker has gsstream {__version__}, not {release}")
    with _loading:
        if sweep_id not in _trials:
            folder = _unpack(sources)
            try:
                _trials[sweep_id] = find_trial(name, [folder.name]), folder
            except InputError as error:
                return failure(f"on a Dask worker: {error}")
        trial, folder = _trials[sweep_id]
    for relative, (original, _) in sources.items():
        copy = str(Path(folder.name, relative))
        request = request.replace(json.dumps(original), json.dumps(copy))
    return run_trial(trial, request)


def _unpack(sources: _Sources) -> tempfile.TemporaryDirectory[str]:
    """Write the trial's files in the worker's scratch folder."""
    from distributed import get_worker

    folder = tempfile.TemporaryDirectory(prefix="gsstream-", dir=get_worker().local_directory)
    for relative, (_, source) in sources.items():
        path = Path(folder.name, relative)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(source)
    return folder


def _forget(sweep_id: str) -> None:
    if served := _trials.pop(sweep_id, None):
        served[1].cleanup()


async def _scheduler_version(address: str) -> str:
    """Ask who listens. A Dask client would wait for ever on a port that is not a scheduler's."""
    from distributed import Security, rpc

    peer = rpc(address, connection_args=Security().get_connection_args("client"))
    async with asyncio.timeout(CONNECT_SECONDS), peer:
        if (kind := (await peer.identity())["type"]) != "Scheduler":
            raise ValueError(f"it is a {kind}")
        return (await peer.versions())["packages"]["distributed"]


@contextlib.contextmanager
def _connection(address: str) -> Iterator["Client"]:
    require_extra("cluster", "distributed", "--scheduler")
    import distributed

    with contextlib.ExitStack() as stack:
        # The client logs tracebacks for a lost connection, which the sweep reports in one line.
        dask_log = logging.getLogger("distributed.client")
        stack.callback(dask_log.setLevel, dask_log.level)
        dask_log.setLevel(logging.CRITICAL)
        ours = theirs = distributed.__version__
        try:
            with ThreadPoolExecutor(1) as thread:  # In a notebook, this thread has a running loop.
                theirs = thread.submit(asyncio.run, _scheduler_version(address)).result()
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            silence = f"none answered in {CONNECT_SECONDS} s; check the host and the port"
            reason = " ".join(str(error).split()) or silence
            if theirs != ours:
                raise InputError(
                    f"version mismatch: the scheduler at {address} has Dask {theirs}, and this "
                    f"machine {ours}; install the same on both ({reason:.200})"
                ) from None
            raise InputError(f"cannot reach a Dask scheduler at {address}: {reason:.200}") from None
        yield stack.enter_context(client)


class _Roster:
    """Watches that the cluster has a worker that can run trials. Dask would wait for ever."""

    def __init__(self, client: "Client", address: str) -> None:
        self._client, self._address = client, address
        self._faults: dict[str, str | None] = {}  # by the address of each worker seen so far
        self._empty_since: float | None = None

    def check(self) -> None:
        try:
            present = list(self._client.nthreads())
            new = [worker for worker in present if worker not in self._faults]
            releases = new and self._client.run(*_ASK_RELEASE, workers=new, on_error="return")
        except (CancelledError, OSError, RuntimeError):
            return  # The trials themselves report a lost scheduler.
        for worker, release in dict(releases).items():
            self._faults[worker] = _fault(f"the Dask worker at {worker}", release)
        faults = [self._faults.get(worker) for worker in present]
        if present and all(faults):
            raise InputError(f"{faults[0]}, and no other worker can run trials")
        for fault in filter(None, map(self._faults.get, new)):
            log.warning("%s; stop it, or trials that it takes will fail", fault)
        if present:
            self._empty_since = None
        else:
            self._wait_for_one()

    def _wait_for_one(self) -> None:
        # A batch queue may take hours to start the first worker, so that wait has no limit.
        if self._empty_since is None:
            self._empty_since = time.monotonic()
            state = f"left; waiting {NO_WORKER_SECONDS} s" if self._faults else "yet; waiting"
            log.warning("the scheduler at %s has no workers %s for one", self._address, state)
        elif self._faults and time.monotonic() - self._empty_since > NO_WORKER_SECONDS:
            raise InputError(
                f"the Dask scheduler at {self._address} has no worker left; {_RESUMES}"
            )


def _fault(who: str, release: object) -> str | None:
    if isinstance(release, ImportError | AttributeError):
        return f"{who} lacks gsstream ({release})"
    if isinstance(release, str) and release != __version__:
        return f"version mismatch: {who} has gsstream {release}, not {__version__}"
    return None


class ClusterPool:
    """The workers of a Dask scheduler. Dask runs a lost worker's trials again."""

    def __init__(self, plan: Plan, address: str) -> None:
        self._address, self._id = address, uuid.uuid4().hex
        self._task = functools.partial(_run_on_worker, self._id, __version__, plan.trial)
        self._idle = True
        sources = {name: (str(path), path.read_bytes()) for name, path in plan.sources.items()}
        with contextlib.ExitStack() as stack:
            self._client = stack.enter_context(_connection(address))
            try:
                self._client.run_on_scheduler(*_ASK_RELEASE)
            except ImportError as error:
                raise InputError(_fault(f"the Dask scheduler at {address}", error)) from None
            self._roster = _Roster(self._client, address)
            self._roster.check()
            # As a task's result, the files travel once, and outlive the worker that holds them.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                give = functools.partial(dict.copy, sources)
                self._sources = self._client.submit(give, key=f"sources-{self._id}")
            self._resources = stack.pop_all()

    def run(self, requests: Iterator[tuple[T, str]]) -> Iterator[tuple[T, str]]:
        """Yield each request's tag with its reply, as they finish."""
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        running: dict[Future, T] = {}
        while True:
            if len(running) <= _BATCH and (batch := dict(itertools.islice(requests, _BATCH))):
                for tag, future in zip(batch, self._submit(list(batch.values())), strict=True):
                    running[future] = tag
                    future.add_done_callback(finished.put)
            self._idle = not running
            if self._idle:
                return
            done = [self._watching(finished)]
            done += [finished.get() for _ in range(finished.qsize())]
            # Fetching waits too, if the worker that held a result has died since.
            fetched: queue.SimpleQueue[list[str | None]] = queue.SimpleQueue()
            threading.Thread(target=self._fetch, args=(done, fetched), daemon=True).start()
            for future, reply in zip(done, self._watching(fetched), strict=True):
                if reply is None:
                    raise self._lost()
                yield running.pop(future), reply

    def close(self) -> None:
        with self._resources, contextlib.suppress(Exception):
            if self._idle:  # A busy worker might not answer for long.
                self._client.run(_forget, self._id, on_error="ignore")

    def _submit(self, requests: list[str]) -> list["Future"]:
        if self._client.status != "running":
            raise self._lost()
        sources = [self._sources] * len(requests)
        return self._client.map(self._task, requests, sources, key="trial", pure=False)

    def _watching(self, source: "queue.SimpleQueue[T]") -> T:
        """The next item, unless the cluster turns out unable to make it."""
        while True:
            with contextlib.suppress(queue.Empty):
                return source.get(timeout=CHECK_SECONDS)
            self._roster.check()

    def _fetch(self, done: list["Future"], fetched: "queue.SimpleQueue[list[str | None]]") -> None:
        """In one request, or one by one if any of them holds an error."""
        try:
            fetched.put(self._client.gather(done))
        except (Exception, asyncio.CancelledError):
            fetched.put([_reply(future) for future in done])

    def _lost(self) -> InputError:
        return InputError(f"lost the Dask scheduler at {self._address}; {_RESUMES}")


def _reply(future: "Future") -> str | None:
    """None if the scheduler is lost."""
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return failure("each Dask worker that ran it died")
    except (CancelledError, asyncio.CancelledError, OSError):
        return None
    except Exception as error:
        return failure(f"on the cluster: {explain(error)}")
