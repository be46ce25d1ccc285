import collections
import contextlib
import io
import os
import select
import signal
import subprocess
import wave
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsstream import load_model
from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.injection.injector import Injector
from gsstream.streams import Buffer, ReadOptions
from gsstream.transport import descriptors
from gsstream.transport.pipes import PipeReader, PipeWriter
from gsstream.transport.waiting import Stopped, Waiter
from tests.processes import ANY_PORT, PATIENCE, status_when


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "samples.pipe")
    return str(tmp_path / "samples.pipe")


@contextlib.contextmanager
def piped_reader(format, **options):
    """A reader, and the other end of its pipe."""
    ours, theirs = os.pipe()
    with (
        open(ours, "rb"),
        open(theirs, "wb", buffering=0) as feed,
        PipeReader(f"/dev/fd/{ours}", ReadOptions(format=format, **options), Waiter()) as reader,
    ):
        yield reader, feed


@given(
    st.sampled_from(["cu8", "ri16_le", "ci16_be", "cf32_le", "cf64_le"]),
    st.lists(st.integers(1, 70), max_size=12),
    st.integers(1, 9),
)
def test_each_whole_sample_comes_out_as_soon_as_it_is_in(format, writes, limit):
    datatype = Datatype.parse(format)
    content = np.random.default_rng(1).bytes(sum(writes))
    written, pieces = 0, []
    # A short first write is followed by a wait for the rest of a file's header.
    with mock.patch.object(descriptors, "SLICE_SECONDS", 0), piped_reader(format) as (reader, feed):
        for size in writes:
            written += feed.write(content[written : written + size])
            while (count := sum(map(len, pieces))) < written // datatype.itemsize:
                buffer = reader.read(limit)
                assert (buffer.index, len(buffer.samples) <= limit) == (count, True)
                pieces.append(buffer.samples)
        feed.close()
        assert reader.read(limit) is None
    expected = datatype.decode(content[: written - written % datatype.itemsize])
    assert b"".join(piece.tobytes() for piece in pieces) == expected.tobytes()


@pytest.mark.parametrize(("channel", "ahead", "picked"), [("1", 1, 1), ("all", None, slice(2))])
def test_a_piped_file_is_read_by_its_header(channel, ahead, picked):
    counts = np.arange(-600, 600, dtype="<i2")
    with piped_reader("cf32_le", channel=channel) as (reader, feed):
        assert reader.channels == ahead
        with wave.open(file := io.BytesIO(), "wb") as stereo:
            stereo.setparams((2, 2, 8000, 0, "NONE", ""))
            stereo.writeframes(counts.tobytes())
        feed.write(file.getvalue())
        feed.close()
        samples = np.concatenate([buffer.samples for buffer in reader])
    assert np.array_equal(samples * 32768, counts.reshape(-1, 2)[:, picked])
    assert (reader.rate, reader.format) == (8000, "ri16_le")


def test_bare_samples_have_no_channel_to_pick():
    with piped_reader("ri16_le", channel="1") as (reader, feed):
        feed.write(bytes(1000))
        with pytest.raises(InputError, match="holds bare samples"):
            reader.read()


def test_a_terminal_is_refused():
    master, terminal = os.openpty()
    with open(master), open(terminal):
        with pytest.raises(InputError, match="is a terminal"):
            PipeReader(os.ttyname(terminal), ReadOptions(), Waiter())
        with pytest.raises(InputError, match="is a terminal"):
            PipeWriter(os.ttyname(terminal), None, Waiter())


def test_a_stop_ends_the_wait_for_a_named_pipes_peer(fifo):
    waiter = Waiter(on_idle=lambda: waiter.stop())
    with PipeReader(fifo, ReadOptions(), waiter) as reader, pytest.raises(Stopped):
        reader.read()
    with PipeWriter(fifo, None, waiter) as writer, pytest.raises(Stopped):
        writer.write(Buffer(np.ones(1, np.complex64)))


def test_an_empty_stream_ends_for_a_named_pipes_reader(fifo):
    def write_nothing():
        with PipeWriter(fifo, None, Waiter()) as writer:
            writer.finish(Buffer(np.empty(0, np.complex64)))

    with ThreadPoolExecutor() as pool:
        writing = pool.submit(write_nothing)
        assert subprocess.check_output(["cat", fifo], timeout=PATIENCE) == b""
        writing.result()


def test_pipes_work_where_they_cannot_be_polled(monkeypatch):
    monkeypatch.delattr(select, "poll")
    sent = np.arange(100_000).astype(np.complex64)  # more than a pipe holds
    ours, theirs = os.pipe()
    waiter = Waiter(on_idle=lambda: len(got) == len(sent) and waiter.stop())
    with open(theirs), PipeWriter(f"/dev/fd/{theirs}", None, Waiter()) as writer:
        with open(ours), PipeReader(f"/dev/fd/{ours}", ReadOptions(), waiter) as reader:
            got = []
            writing = ThreadPoolExecutor().submit(writer.write, Buffer(sent))
            with pytest.raises(Stopped):
                collections.deque(got.extend(buffer.samples) for buffer in reader)
            writing.result()
        assert np.array_equal(got, sent)
        with pytest.raises(BrokenPipeError):
            writer.write(Buffer(sent))


def test_inject_answers_each_write_at_once_whatever_its_size(launch):
    sent = np.exp(1j * np.arange(3000)).astype(np.complex64)
    injector = launch("inject", "-", "-", "--snr-db", 10, "--seed", 7, stdin=subprocess.PIPE)
    pipe_in, pipe_out = injector.popen.stdin, injector.popen.stdout
    received, written = b"", 0
    for size in (1, 7, 3, 13, 1280, 4097, 5, 18_594):
        written += pipe_in.write(sent.tobytes()[written : written + size])
        pipe_in.flush()
        received += pipe_out.read(written - written % 8 - len(received))
    pipe_in.write(b"odd")
    pipe_in.close()
    assert injector.finish() == b""
    assert received == Injector(load_model("paper"), seed=7, snr_db=10).process(sent).tobytes()
    assert "3 bytes that are no whole cf32_le sample" in injector.log


def test_a_peer_may_open_our_output_before_it_feeds_our_input(launch, tmp_path, fifo):
    os.mkfifo(tmp_path / "out.pipe")
    options = ("--format", "cu8", "--off", "--control", ANY_PORT)
    injector = launch("inject", fifo, "out.pipe", *options)
    status_when(injector.control(), lambda status: status["waiting"] == "input")
    with open(tmp_path / "out.pipe", "rb") as output:
        with open(fifo, "wb") as feed:
            feed.write(bytes(range(256)))
        assert output.read() == bytes(range(256))
    injector.finish()


def test_a_chain_ends_quietly_when_its_reader_leaves(shell):
    inject = "gsstream inject - - --model paper --seed 2"
    chain = shell(f"gsstream generate - --seed 1 | {inject} | head -c 100")
    assert len(chain.finish()) == 100
    assert not [line for line in chain.log.splitlines() if "compiling" not in line]


def test_ctrl_c_ends_a_blocked_writer_and_leaves_the_pipe_as_it_was(launch):
    unread, shared = os.pipe()
    with open(unread, "rb"), open(shared, "wb"):
        source = launch("generate", "-", "--control", ANY_PORT, stdout=shared)
        status_when(source.control(), lambda status: status["waiting"] == "output")
        source.popen.send_signal(signal.SIGINT)
        source.finish()
        assert os.get_blocking(shared)
