"""The injector between two TCP peers, beside a GNU Radio flowgraph that adds Gaussian noise.

python -m benchmarks.injection [--rounds 5]
"""

import argparse
import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import zmq

from benchmarks import peers
from tests.processes import ANY_PORT, GSSTREAM, PATIENCE, Process

MESSAGES, WARM_UP = 1500, 50
SMALL, SMALL_MESSAGES = 1024, 20_000

_FLOWGRAPH = """
import sys
from gnuradio import analog, blocks, gr, zeromq

source = zeromq.pull_source(8, 1, sys.argv[1], 100, False, -1)
sink = zeromq.push_sink(8, 1, sys.argv[2], 100, False, -1)
add, graph = blocks.add_cc(), gr.top_block()
graph.connect(source, (add, 0))
graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 0.1, 1), (add, 1))
graph.connect(add, sink)
print("sending on push+" + sink.last_endpoint(), file=sys.stderr, flush=True)
graph.run()
"""

Relay = Callable[[str], Process]


def injector(upstream: str, *level: object) -> Process:
    ends = f"pull+{upstream}?wire=raw", f"push+{ANY_PORT}?wire=raw"
    return Process([GSSTREAM, "inject", *ends, "--seed", 1, "--snr-db", 20, *level])


def stated_power(upstream: str) -> Process:
    return injector(upstream, "--signal-power", 1)


def flowgraph(upstream: str) -> Process:
    return Process([peers.gnuradio_python(), "-c", _FLOWGRAPH, upstream, ANY_PORT])


@contextlib.contextmanager
def link(relay: Relay | None) -> Iterator[tuple[zmq.Socket, zmq.Socket]]:
    """A transmitter's socket and a receiver's, with the relay between them."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as tx, context.socket(zmq.PULL) as rx:
        tx.linger, tx.sndhwm, rx.rcvtimeo = 0, 8, PATIENCE * 1000
        tx.bind(ANY_PORT)
        process = relay and relay(tx.last_endpoint.decode())
        try:
            rx.connect(process.sends_on() if process else tx.last_endpoint.decode())
            yield tx, rx
        finally:
            if process:
                process.kill()


def tone(count: int) -> np.ndarray:
    return np.exp(0.1j * np.arange(count)).astype(np.complex64)


def throughput(relay: Relay) -> float:
    signal = tone(peers.BUFFER)
    with link(relay) as (tx, rx):

        def transmit() -> None:
            for _ in range(WARM_UP + MESSAGES):
                tx.send(signal, copy=False)

        def arrival_of(total: int) -> float:
            nonlocal received
            while received < total * signal.nbytes:
                received += len(rx.recv(copy=False))
            return time.perf_counter()

        received, transmitter = 0, threading.Thread(target=transmit)
        transmitter.start()
        start, end = arrival_of(WARM_UP), arrival_of(WARM_UP + MESSAGES)
        transmitter.join()
    return MESSAGES * len(signal) / (end - start)


def delays(relay: Relay | None) -> np.ndarray:
    """Seconds from sending each small message to receiving it, one message at a time."""
    signal, times = tone(SMALL), []
    with link(relay) as (tx, rx):
        for _ in range(WARM_UP + SMALL_MESSAGES):
            start = time.perf_counter()
            tx.send(signal)
            rx.recv()
            times.append(time.perf_counter() - start)
    return np.array(times[WARM_UP:])


def main(rounds: int = 5) -> None:
    ours = {"injector, stated power": stated_power, "injector, measured power": injector}
    relays = ours | ({"GNU Radio": flowgraph} if peers.gnuradio_python() else {})
    rates = peers.medians_in_turn({k: partial(throughput, v) for k, v in relays.items()}, rounds)
    peers.print_ratio_header()
    for name in ours:
        peers.print_ratio(name, rates[name], "GNU Radio flowgraph", rates.get("GNU Radio"), 1.5)

    print(f"\n| Delay of {SMALL:,} complex samples | Median | p99 | Target |\n|---|--:|--:|---|")
    for name, relay in {"sockets alone": None, **ours}.items():
        median, p99 = np.quantile(delays(relay), [0.5, 0.99]) * 1e3
        aim = f"p99 under 1 ms, {'met' if p99 < 1 else 'MISSED'}" if relay else ""
        print(f"| {name} | {median:.2f} ms | {p99:.2f} ms | {aim} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    main(parser.parse_args().rounds)
