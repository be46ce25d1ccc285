"""The injector between two TCP peers, beside a GNU Radio flowgraph that adds Gaussian noise.

python -m benchmarks.injection [--rounds 7]

Each relay is started once, and they take turns. The transmitter sends as fast as it may.
"""

import argparse
import contextlib
import threading
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import psutil
import zmq

from benchmarks import peers
from tests.processes import ANY_PORT, GSSTREAM, PATIENCE, Process

MESSAGES = 1200
SMALL, SMALL_MESSAGES = 1024, 10_000
STATED, MEASURED, FLOWGRAPH = "GS, stated power", "GS, measured power", "GNU Radio flowgraph"
INJECTORS = {
    STATED: ("--signal-power", 1),
    MEASURED: (),
    "`shrimp-twin`, measured power": ("--model", "shrimp-twin"),
    "`sferics-twin`, measured power": ("--model", "sferics-twin"),
}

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


def injector(options: tuple[object, ...], upstream: str) -> Process:
    ends = f"pull+{upstream}?wire=raw", f"push+{ANY_PORT}?wire=raw"
    return Process([GSSTREAM, "inject", *ends, "--seed", 1, "--snr-db", 20, *options])


def flowgraph(upstream: str) -> Process:
    return Process([peers.gnuradio_python(), "-c", _FLOWGRAPH, upstream, ANY_PORT])


def tone(count: int) -> np.ndarray:
    return np.exp(0.1j * np.arange(count)).astype(np.complex64)


class Link:
    """A transmitter's socket and a receiver's, with a relay between them that has begun to pass."""

    def __init__(self, relay: Relay | None, resources: contextlib.ExitStack) -> None:
        context = resources.enter_context(zmq.Context())
        tx, rx = (resources.enter_context(context.socket(kind)) for kind in (zmq.PUSH, zmq.PULL))
        self._tx, self._rx = tx, rx
        tx.linger, tx.sndhwm, rx.rcvtimeo, tx.sndtimeo = 0, 8, PATIENCE * 1000, PATIENCE * 1000
        tx.bind(ANY_PORT)
        endpoint, began = tx.last_endpoint.decode(), time.perf_counter()
        self._watched = psutil.Process()
        self.megabytes: list[float] = []  # the relay's peak in each call of `throughput`
        if relay:
            process = relay(endpoint)
            resources.callback(process.kill)
            endpoint, self._watched = process.sends_on(), psutil.Process(process.popen.pid)
        rx.connect(endpoint)
        self.throughput(1)
        self.start_up = time.perf_counter() - began

    def throughput(self, messages: int = MESSAGES) -> float:
        """Samples a second, from the sending of the first to the arrival of the last."""
        signal = tone(peers.BUFFER)

        def transmit() -> None:
            for _ in range(messages):
                self._tx.send(signal, copy=False)

        transmitter, start = threading.Thread(target=transmit), time.perf_counter()
        transmitter.start()
        received, resident = 0, 0
        for tenth in range(1, 11):
            while 10 * received < tenth * messages * signal.nbytes:
                received += len(self._rx.recv(copy=False))
            resident = max(resident, self._watched.memory_info().rss)
        seconds = time.perf_counter() - start
        transmitter.join()
        self.megabytes.append(resident / 1e6)
        return messages * len(signal) / seconds

    def delays(self) -> np.ndarray:
        """Seconds from sending each small message to receiving it, one message at a time."""
        signal, times = tone(SMALL), []
        for _ in range(SMALL_MESSAGES):
            start = time.perf_counter()
            self._tx.send(signal)
            self._rx.recv()
            times.append(time.perf_counter() - start)
        return np.array(times)


def print_rates(links: dict[str, Link], rounds: int) -> None:
    rates = peers.medians_in_turn({name: link.throughput for name, link in links.items()}, rounds)
    peers.print_ratio_header()
    for name in INJECTORS:
        peers.print_ratio(name, rates[name], FLOWGRAPH, rates.get(FLOWGRAPH))
    peers.print_ratio(MEASURED, rates[MEASURED], STATED, rates[STATED])


def print_costs(links: dict[str, Link]) -> None:
    print("\n| Relay | Start to first sample | Peak memory, first and last round |")
    print("|---|--:|--:|")
    for name, link in links.items():
        first, last = link.megabytes[1], link.megabytes[-1]
        print(f"| {name} | {link.start_up:.1f} s | {first:.0f} and {last:.0f} MB |")


def print_delays(links: dict[str, Link]) -> None:
    print(f"\n| Delay of {SMALL:,} complex samples | Median | p99 |\n|---|--:|--:|")
    for name, link in links.items():
        median, p99 = np.quantile(link.delays(), [0.5, 0.99]) * 1e3
        print(f"| {name} | {median:.2f} ms | {p99:.2f} ms |")


def main(rounds: int = 7) -> None:
    relays = {name: partial(injector, options) for name, options in INJECTORS.items()}
    with contextlib.ExitStack() as resources:
        for relay in relays.values():  # What is not cached yet is compiled now, and not timed.
            with contextlib.ExitStack() as rehearsal:
                Link(relay, rehearsal)
        links = {name: Link(relay, resources) for name, relay in relays.items()}
        ours = dict(links)
        if peers.gnuradio_python():
            links[FLOWGRAPH] = Link(flowgraph, resources)
        print_rates(links, rounds)
        print_costs(links)
        print_delays({"sockets alone": Link(None, resources), **ours})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    main(parser.parse_args().rounds)
