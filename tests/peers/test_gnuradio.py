import contextlib

import numpy as np
import pytest

from gsstream import load_model
from gsstream.injection.injector import Injector
from gsstream.transport.waiting import Stopped, Waiter
from tests.peers.helpers import SYSTEM_PYTHON
from tests.processes import ANY_PORT
from tests.transport.links import reader_on

PERIOD = 10_007
COUNT = 3 * PERIOD
OTHER_END = {"push": "pull", "pub": "sub", "rep": "req"}
# Both ends of the round, both sides of the cuts in messages, and several on one sample.
TAG_OFFSETS = [0, 0, 1, 99, 100, 101, 4095, 4096, 4096, 8191, 8192, PERIOD - 1]
TAG_OFFSETS += range(17, PERIOD, 211)


def make_signal(dtype="complex64"):
    rng = np.random.default_rng(1)
    if dtype == "int16":
        return np.append(rng.integers(-32768, 32768, PERIOD - 2), [-32768, 32767]).astype(dtype)
    return rng.standard_normal(PERIOD * np.dtype(dtype).itemsize // 4, np.float32).view(dtype)


def as_sent(signal, received, pattern):
    """What GNU Radio had sent, and from where in its round: a subscriber joins at any point."""
    start = 0
    if pattern == "pub":
        spectrum = np.fft.fft(signal) * np.fft.fft(np.sign(received[:PERIOD])).conj()
        start = int(np.argmax(np.fft.ifft(spectrum).real))
    return np.resize(np.roll(signal, -start), len(received)), start


def repeated_tags(tags, start=0):
    moved = [[at + turn * PERIOD - start, *rest] for turn in range(5) for at, *rest in tags]
    return sorted(tag for tag in moved if 0 <= tag[0] < COUNT)


def inject_between(launch, pattern, endpoint, query, *options):
    waiting = "&wait=1" if pattern == "pub" else ""
    return launch(
        "inject",
        f"{OTHER_END[pattern]}+{endpoint}?wire=raw{query}",
        f"{pattern}+{ANY_PORT}?wire=raw{query}{waiting}",
        *("-n", COUNT, *options),
    )


@pytest.mark.parametrize(("pattern", "key"), [("push", ""), ("pub", "rx 1"), ("rep", "")])
def test_noise_is_added_and_tags_of_every_type_keep_their_samples(gnuradio, launch, pattern, key):
    signal, both = make_signal(), {"pass_tags": True, "key": key}
    endpoint, tags = gnuradio.send(pattern, signal, tag_offsets=TAG_OFFSETS, **both)
    query = "&pass_tags=true" + ("&key=rx%201" if key else "")
    level = ("--snr-db", 20, "--signal-power", 2, "--seed", 7)
    injector = inject_between(launch, pattern, endpoint, query, *level)

    received, received_tags = gnuradio.receive(
        OTHER_END[pattern], injector.sends_on(), "complex64", COUNT, **both
    )

    sent, start = as_sent(signal, received, pattern)
    expected = Injector(load_model("paper"), seed=7, snr_db=20, signal_power=2).process(sent)
    np.testing.assert_array_equal(received, expected)
    assert sorted(received_tags) == repeated_tags(tags, start)
    type_bytes = {int(value[:2], 16) for _, _, value, _ in received_tags}
    assert type_bytes == set(range(0x0E))
    injector.finish()
    assert f"{COUNT:,} samples; signal power 2 (stated)" in injector.log.splitlines()[-1]


@pytest.mark.parametrize(
    ("pattern", "dtype", "options"),
    [
        ("push", "int16", ("--format", "ri16_le")),
        ("pub", "float32", ("--dtype", "float32")),
        ("rep", "complex64", ()),
    ],
)
def test_off_is_bit_exact_for_each_stream_type(gnuradio, launch, pattern, dtype, options):
    signal = make_signal(dtype)
    endpoint, _ = gnuradio.send(pattern, signal)
    injector = inject_between(launch, pattern, endpoint, "", "--off", *options)
    received, _ = gnuradio.receive(OTHER_END[pattern], injector.sends_on(), dtype, COUNT)
    assert received.tobytes() == as_sent(signal, received, pattern)[0].tobytes()
    injector.finish()


def test_int16_saturates_and_counts(gnuradio, launch):
    signal = make_signal("int16")
    endpoint, _ = gnuradio.send("push", signal)
    model = ("--gamma-g", 0.0625, "--gamma-s", 0.0625, "--seed", 7)
    injector = inject_between(launch, "push", endpoint, "", "--format", "ri16_le", *model)
    received, _ = gnuradio.receive("pull", injector.sends_on(), "int16", COUNT)

    scaled = load_model("paper").replace(gamma_g=0.0625, gamma_s=0.0625)
    sums = np.rint(32768 * Injector(scaled, seed=7).process(np.tile(signal, 3) / np.float32(32768)))
    np.testing.assert_array_equal(received, np.clip(sums, -32768, 32767))
    injector.finish()
    assert f"{np.count_nonzero(received != sums):,} samples clipped" in injector.log


@pytest.mark.parametrize("offsets", [TAG_OFFSETS, [*range(PERIOD)]], ids=["sparse", "dense"])
def test_tags_cross_the_native_wire_and_a_split_by_rep(gnuradio, launch, offsets):
    signal = make_signal()
    endpoint, tags = gnuradio.send("push", signal, pass_tags=True, tag_offsets=offsets)
    raw = "?wire=raw&pass_tags=true"
    injector = launch("inject", f"pull+{endpoint}{raw}", f"push+{ANY_PORT}", "--off", "-n", COUNT)
    relay = launch("record", f"pull+{injector.sends_on()}", f"rep+{ANY_PORT}{raw}")

    received, received_tags = gnuradio.receive(
        "req", relay.sends_on(), "complex64", COUNT, pass_tags=True, most=100
    )

    assert received.tobytes() == np.tile(signal, 3).tobytes()
    assert sorted(received_tags) == repeated_tags(tags)
    injector.finish()
    relay.finish()


@pytest.mark.parametrize(
    ("pattern", "theirs", "ours", "advice"),
    [
        ("push", {"pass_tags": True, "tag_offsets": TAG_OFFSETS}, "", "add pass_tags=true"),
        ("rep", {}, "&pass_tags=true", "pass_tags is set here"),
        ("pub", {"key": "rx"}, "", "add key="),
    ],
)
def test_an_option_on_one_side_only_is_named(gnuradio, launch, pattern, theirs, ours, advice):
    endpoint, _ = gnuradio.send(pattern, make_signal(), **theirs)
    relay = launch("record", f"{OTHER_END[pattern]}+{endpoint}?wire=raw{ours}", "-")
    relay.wait_for(advice)
    relay.popen.terminate()
    assert relay.finish() == b""
    assert "bad messages" in relay.log


ENDING_FLOWGRAPH = """
import sys
from gnuradio import blocks, gr, zeromq
graph, sink = gr.top_block(), zeromq.push_sink(8, 1, "tcp://127.0.0.1:*", 20, False, -1)
chain = blocks.vector_source_c(range(10_007), True), blocks.head(8, 3_000_000), sink
graph.connect(*chain)
print("sending on push+" + sink.last_endpoint(), file=sys.stderr, flush=True)
graph.run()
"""


def test_a_flowgraph_that_ends_loses_nothing_to_a_stalled_reader(gnuradio, launch):
    flowgraph = launch("-c", ENDING_FLOWGRAPH, program=SYSTEM_PYTHON, env=gnuradio.environment)
    waiter = Waiter(on_idle=lambda: reader.channel.deserted and waiter.stop())
    with reader_on(f"pull+{flowgraph.sends_on()}?wire=raw", waiter) as reader:
        pieces = [reader.read().samples]
        flowgraph.finish()
        with contextlib.suppress(Stopped):
            pieces.extend(buffer.samples for buffer in reader)
    assert np.array_equal(np.concatenate(pieces), np.arange(3_000_000) % 10_007)
