"""The wire, the online estimator, and what a running block costs, as Markdown tables.

python -m benchmarks.streaming
"""

import multiprocessing
import signal
import statistics
import subprocess
import time
from functools import partial

import numpy as np
import psutil
import zmq

from benchmarks import peers
from gsstream import NoiseGenerator, OnlineEstimator, load_model
from gsstream.streams import Buffer, ReadOptions
from gsstream.transport.address import parse_address
from gsstream.transport.waiting import Waiter
from gsstream.transport.zeromq.receiver import SocketReader
from gsstream.transport.zeromq.sender import PushWriter
from tests.processes import ANY_PORT, GSSTREAM, Process, receive, status_when

MESSAGES = 4000
# In buffers. Each is enough for the first fit to weigh little, and takes about a second.
ESTIMATED = {"ecf": 1000, "ml": 100}
FIRST_FIT = 16
MEMORY_READ_AT = 50_000_000, 300_000_000  # samples; the soak covers longer runs
PACED_BUFFER_MS = 20
ORIGIN = {"model": load_model("paper").to_dict(), "seed": 1}
# A fork of a server that has made its imports starts far sooner than a new interpreter.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["benchmarks.peers", "gsstream.transport.zeromq.sender"])


def send_native(endpoint: str, samples: np.ndarray) -> None:
    address = parse_address(f"push+{endpoint}?bind=false", sending=True)
    samples = samples.copy()
    samples.flags.writeable = False  # as a source's are
    with PushWriter(address, None, Waiter()) as writer:
        for number in range(MESSAGES + 1):
            buffer = Buffer(samples, number * len(samples), 1e6, origin=ORIGIN, stream="s")
            writer.write(buffer)
        writer.finish(buffer)


def send_bare(copy: bool, endpoint: str, samples: np.ndarray) -> None:
    with zmq.Context() as context, context.socket(zmq.PUSH) as push:
        push.connect(endpoint)
        for _ in range(MESSAGES + 1):
            push.send(samples, copy=copy)


def wire_rate(send, endpoint: str, take, dtype: str) -> float:
    samples = np.ones(peers.BUFFER, dtype)
    sender = _PROCESSES.Process(target=send, args=(endpoint, samples))
    sender.start()
    take()
    rate = peers.rate_of(lambda _: take(), MESSAGES * peers.BUFFER)
    sender.join()
    return rate


def native_rate(dtype: str) -> float:
    address = parse_address(f"pull+{ANY_PORT}?bind=true", sending=False)
    with SocketReader(address, ReadOptions(), Waiter()) as reader:
        return wire_rate(send_native, reader.channel.endpoint, reader.read, dtype)


def bare_rate(dtype: str, copy: bool) -> float:
    with zmq.Context() as context, context.socket(zmq.PULL) as pull:
        pull.bind(ANY_PORT)

        def take() -> np.ndarray:
            return np.frombuffer(pull.recv(copy=False), dtype)

        return wire_rate(partial(send_bare, copy), pull.last_endpoint.decode(), take, dtype)


def estimator_rates(noise: np.ndarray, method: str) -> tuple[float, float]:
    """From a new estimator to its last estimate, and the same without the first fit."""
    began = time.perf_counter()
    estimator, pieces = OnlineEstimator(method=method), noise.reshape(-1, peers.BUFFER)
    for piece in pieces[:FIRST_FIT]:
        estimator.update(piece)
    estimator.estimate()
    fitted = time.perf_counter()
    for piece in pieces[FIRST_FIT:]:
        estimator.update(piece)
    estimator.estimate()
    end = time.perf_counter()
    return pieces.size / (end - began), pieces[FIRST_FIT:].size / (end - fitted)


def print_wire_rates(rounds: int) -> None:
    for dtype in ("float32", "complex64"):
        measures = {f"bare {copy}": partial(bare_rate, dtype, copy) for copy in (True, False)}
        rates = peers.medians_in_turn({"native": partial(native_rate, dtype), **measures}, rounds)
        bare = max(rates[name] for name in measures)
        peers.print_ratio(f"native wire, {dtype}", rates["native"], "bare pyzmq", bare)


def print_estimator_rates(rounds: int) -> None:
    noise = NoiseGenerator(load_model("paper"), seed=1)
    noises = {method: noise.generate(count * peers.BUFFER) for method, count in ESTIMATED.items()}
    theirs, ours = [], {method: [] for method in noises}
    for _ in range(rounds):
        theirs.append(peers.gnuradio_rate("float32"))
        for method, x in noises.items():
            ours[method].append(estimator_rates(x, method))
    peer = "noise_source_f", theirs[0] and statistics.median(theirs)
    for method in noises:
        whole, steady = np.median(ours[method], axis=0)
        count = f"{len(noises[method]) / 1e6:.2g} million"
        peers.print_ratio(f"online `{method}`, after its first fit", steady, *peer)
        peers.print_ratio(f"online `{method}`, {count} samples in all", whole, *peer)


def start(*arguments: object, **popen: object) -> Process:
    return Process([GSSTREAM, *arguments], **popen)


def seconds_to_first_byte(*arguments: object) -> float:
    times = []
    for _ in range(3):
        began, process = time.perf_counter(), start(*arguments)
        process.popen.stdout.read(1)
        times.append(time.perf_counter() - began)
        process.finish()
    return statistics.median(times)


def longest_wait_for_a_change() -> float:
    """Seconds from sending `set` to receiving its effect, from a source paced in 20 ms buffers."""
    source = start(
        *("generate", f"push+{ANY_PORT}", "--control", ANY_PORT, "--realtime", "--rate", "1M")
    )
    control, waits = source.control(), []
    with zmq.Context() as context, context.socket(zmq.PULL) as pull:
        pull.connect(source.sends_on())
        receive(pull)
        for order in range(1, 33):
            time.sleep(0.02 * order / 33)
            began = time.perf_counter()
            control.set(correlation=0.5 ** np.arange(order))
            while not receive(pull)[0]["changes"]:
                pass
            waits.append(time.perf_counter() - began)
    source.kill()
    return max(waits)


def chain_memory(counts: tuple[int, ...]) -> dict[str, list[float]]:
    """The resident megabytes of each block of a chain, after each count of samples."""
    more = ("--control", ANY_PORT)
    source = start("generate", f"push+{ANY_PORT}", *more)
    injector = start(
        "inject", f"pull+{source.sends_on()}", f"push+{ANY_PORT}", f"push+{ANY_PORT}", *more
    )
    chain = {
        "source": source,
        "injector": injector,
        "estimator": start(
            "monitor", f"pull+{injector.sends_on(0)}", *more, stdout=subprocess.DEVNULL
        ),
        "sink": start("record", f"pull+{injector.sends_on(1)}", "/dev/null", *more),
    }
    sizes: dict[str, list[float]] = {name: [] for name in chain}
    control = chain["estimator"].control()
    for samples in counts:
        while control.get()["index"] < samples:
            time.sleep(0.2)
        for name, block in chain.items():
            sizes[name].append(psutil.Process(block.popen.pid).memory_info().rss / 1e6)
    for block in chain.values():
        block.kill()
    return sizes


def idle_share_and_stop_seconds() -> tuple[float, float]:
    """Of a source whose queue is full, with a peer that has stopped reading."""
    source = start("generate", f"push+{ANY_PORT}", "--control", ANY_PORT)
    with zmq.Context() as context, context.socket(zmq.PULL) as pull:
        pull.rcvhwm = 1
        pull.connect(source.sends_on())
        status_when(source.control(), lambda status: status["samples"] > 0)
        time.sleep(1)
        share = psutil.Process(source.popen.pid).cpu_percent(interval=3)
        began = time.perf_counter()
        source.popen.send_signal(signal.SIGTERM)
        source.finish()
        return share, time.perf_counter() - began


def print_costs() -> None:
    idle, stopping = idle_share_and_stop_seconds()
    first_sample = seconds_to_first_byte("generate", "-", "-n", 1)
    change = f"`set` of a new order to its effect, worst of 32, in {PACED_BUFFER_MS} ms buffers"
    rows = [
        ("`gsstream --help`", seconds_to_first_byte("--help"), "s"),
        ("start to first sample, warm cache", first_sample, "s"),
        (change, longest_wait_for_a_change() * 1e3, "ms"),
        ("CPU while its output is blocked", idle, "%"),
        ("SIGTERM to exit, with a full queue", stopping, "s"),
    ]
    print("\n| A running block | Measured |\n|---|--:|")
    for name, value, unit in rows:
        print(f"| {name} | {value:.3g} {unit} |")
    counts = " and ".join(f"{count // 10**6}" for count in MEMORY_READ_AT)
    chain_memory((5_000_000,))  # A process that had to compile keeps the compiler's memory.
    for name, (early, late) in chain_memory(MEMORY_READ_AT).items():
        print(f"| {name} at {counts} million samples | {early:.0f} and {late:.0f} MB |")


def main() -> None:
    peers.print_ratio_header()
    print_wire_rates(rounds=5)
    print_estimator_rates(rounds=3)
    print_costs()


if __name__ == "__main__":
    main()
