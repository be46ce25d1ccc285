"""The public behaviour of NoiseGenerator."""

import copy
import itertools
import multiprocessing
import re
import threading
from pathlib import Path

import numpy as np
import pytest

from gsstream import InputError, NoiseGenerator, load_model
from gsstream.noise.gs.vector.lanes import Block
from tests.noise.gs.gs_theory import DTYPES, PAPER, fits, taper

FLOAT32_MAX = np.finfo(np.float32).max


@pytest.mark.parametrize("dtype", [*DTYPES, np.float32, float, complex])
def test_gives_fresh_arrays_of_the_dtype(dtype):
    noise = NoiseGenerator(PAPER, seed=np.uint64(1), dtype=dtype)
    empty, first = noise.generate(0), noise.generate(np.int32(100))
    kept = first.copy()
    noise.generate(100_000)[:] = np.nan
    assert empty.dtype == first.dtype == noise.dtype == np.dtype(dtype)
    assert (empty.shape, noise.index) == ((0,), 100_100)
    np.testing.assert_array_equal(first, kept)
    assert np.isfinite(noise.generate(100)).all()


def test_a_drawn_seed_is_reported_and_repeats_the_stream():
    noise = NoiseGenerator(PAPER)
    assert noise.seed != NoiseGenerator(PAPER).seed
    again = NoiseGenerator(PAPER, seed=noise.seed)
    np.testing.assert_array_equal(noise.generate(100), again.generate(100))


def test_reset_keeps_the_seed_and_the_present_model():
    noise, other = NoiseGenerator(PAPER, seed=0), PAPER.replace(alpha=3)
    noise.generate(1000)
    noise.set_model(other)
    noise.reset()
    assert (noise.index, noise.model) == (0, other)
    np.testing.assert_array_equal(noise.generate(99), NoiseGenerator(other, seed=0).generate(99))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"seed": -1}, "seed must be from 0"),
        ({"seed": 2**64}, "seed must be from 0"),
        ({"seed": 1.5}, "seed must be an integer"),
        ({"seed": True}, "seed must be an integer"),
        ({"dtype": "int16"}, "dtype must be one of"),
        ({"dtype": None}, "dtype must be one of"),
        ({"dtype": np.dtype("f4").newbyteorder()}, "dtype must be one of"),
        ({"dtype": "flaot32"}, "did you mean 'float32'"),
        ({"threads": 0}, "threads must be from 1"),
        ({"threads": 10**6}, "threads must be from 1"),
        ({"model": "paper"}, "load_model"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        NoiseGenerator(**{"model": PAPER} | arguments)


def test_refused_calls_leave_the_stream_as_it_was():
    noise = NoiseGenerator(PAPER, seed=1)
    first = noise.generate(10)
    for count in -1, 2.5, "three", "1s", None, 2**62, 2**70:
        with pytest.raises(InputError, match="samples"):
            noise.generate(count)
    with pytest.raises(InputError, match="noise model"):
        noise.set_model(PAPER.to_dict())
    whole = NoiseGenerator(PAPER, seed=1).generate(20)
    np.testing.assert_array_equal(np.append(first, noise.generate(10)), whole)


def test_an_interrupted_call_leaves_the_stream_as_it_was(monkeypatch):
    whole = NoiseGenerator(PAPER, seed=1).generate(600_000)
    noise, compute, calls = NoiseGenerator(PAPER, seed=1), Block.compute, itertools.count()
    noise.generate(100)

    def interrupt_the_third(*arguments):
        compute(*arguments)
        if next(calls) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Block, "compute", interrupt_the_third)
    with pytest.raises(KeyboardInterrupt):
        noise.generate(599_900)
    np.testing.assert_array_equal(noise.generate(599_900), whole[100:])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("cut", [0, 2, 20, 50_001])
def test_a_state_continues_bit_for_bit_into_a_higher_order(cut, dtype):
    noise = NoiseGenerator(PAPER, seed=2**64 - 1, dtype=dtype)
    noise.generate(cut)
    resumed = NoiseGenerator(load_model("gaussian"), dtype=dtype)
    resumed.set_state(noise.get_state())
    assert (resumed.seed, resumed.model, resumed.index) == (2**64 - 1, PAPER, cut)
    for each in noise, resumed:
        each.set_model(PAPER.replace(correlation=taper(32), rho=0))
    np.testing.assert_array_equal(resumed.generate(1000), noise.generate(1000))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"version": 2}, "version"),
        ({"dtype": "complex64"}, "complex64"),
        ({"index": -1}, "index"),
        ({"seed": "7"}, "seed"),
        ({"model": {"alpha": 1}}, "missing parameter"),
        ({"model": None}, "state"),
        ({"engine": {}}, "lacks 'past'"),
        ({"engine": None}, "state"),
        ({"engine": {"past": np.zeros(32)}}, "at most 31"),
        ({"engine": {"past": np.zeros(3, complex)}}, "float64"),
        ({"engine": {"past": np.array([np.nan])}}, "not finite"),
    ],
)
def test_a_damaged_state_is_refused_whole(damage, cause):
    noise, twin = NoiseGenerator(PAPER, seed=1), NoiseGenerator(PAPER, seed=1)
    with pytest.raises(InputError, match=cause):
        noise.set_state(NoiseGenerator(PAPER.replace(rho=0), seed=2).get_state() | damage)
    np.testing.assert_array_equal(noise.generate(100), twin.generate(100))


def test_the_kind_of_model_changes_live():
    gaussian = load_model("gaussian").scaled(1e6)
    streams = []
    for sizes in [20_000], [1, 19_999]:
        noise, pieces = NoiseGenerator(PAPER, seed=1), []
        for model in PAPER, gaussian, PAPER:
            noise.set_model(model)
            pieces += [noise.generate(size) for size in sizes]
        streams.append(np.concatenate(pieces).reshape(3, -1))
    np.testing.assert_array_equal(*streams)
    before, between, after = streams[0]
    assert np.var(between) == pytest.approx(gaussian.background_power, rel=4 * np.sqrt(2 / 20_000))
    assert fits(PAPER, after)
    assert not np.array_equal(before, after)


def test_a_copy_continues_on_its_own():
    noise = NoiseGenerator(PAPER, seed=1, dtype="complex64", threads=2)
    noise.generate(300_000)
    twin = copy.deepcopy(noise)
    np.testing.assert_array_equal(noise.generate(1000), twin.generate(1000))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_does_not_wait_for_its_parents_threads():
    noise = NoiseGenerator(PAPER, seed=1, threads=2)
    noise.generate(300_000)
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sender.send_bytes(noise.generate(1_000_000)[-10:]), daemon=True
    )
    child.start()
    assert receiver.poll(60)
    assert receiver.recv_bytes() == noise.generate(1_000_000)[-10:].tobytes()
    child.join()


def test_threads_end_with_their_generator():
    before = set(threading.enumerate())
    noise = NoiseGenerator(PAPER, seed=1, threads=2)
    noise.generate(1_000_000)
    workers = set(threading.enumerate()) - before
    assert 1 <= len(workers) <= 2
    del noise
    for worker in workers:
        worker.join(60)
        assert not worker.is_alive()


@pytest.mark.parametrize("dtypes", [("float32", "float64"), ("complex64", "complex128")])
def test_float32_holds_and_counts_what_is_too_large_and_the_chain_goes_on(dtypes, caplog):
    model = PAPER.replace(alpha=0.3, gamma_g=1e36, gamma_s=1e36)
    narrow, wide = (NoiseGenerator(model, seed=1, dtype=dtype) for dtype in dtypes)
    x = np.concatenate([narrow.generate(1000) for _ in range(100)])
    exact = wide.generate(len(x)).view(float).reshape(len(x), -1)
    too_large = (np.abs(exact) > FLOAT32_MAX).any(axis=1).sum()
    assert narrow.overflows == too_large > 100
    assert wide.overflows == 0
    held = np.clip(exact, -FLOAT32_MAX, FLOAT32_MAX)
    rails = x.view(np.float32).reshape(held.shape)
    assert (np.abs(rails - held) < 1e-2 * (np.abs(held) + model.gamma_s)).all()
    assert caplog.text.count("held at the limit") == 1

    resumed = NoiseGenerator(model, dtype=dtypes[0])
    resumed.set_state(narrow.get_state())
    assert resumed.overflows == too_large
    resumed.reset()
    assert resumed.overflows == 0


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [1e30, 1e200, 1.7e308])
def test_a_huge_past_dies_away(size, dtype):
    noise, calm = (NoiseGenerator(PAPER, seed=1, dtype=dtype) for _ in range(2))
    past = np.array([size, -size, size, size], np.result_type(dtype, np.float64))
    noise.set_state(noise.get_state() | {"engine": {"past": past}})
    x = noise.generate(30_000)
    assert np.isfinite(x).all()
    assert np.abs(x[:5]).max() > 1e28
    np.testing.assert_array_equal(x[-1000:], calm.generate(len(x))[-1000:])


def test_float64_counts_the_samples_that_reach_the_limit_of_the_recursion():
    noise = NoiseGenerator(PAPER, seed=1, dtype="float64")
    noise.set_state(noise.get_state() | {"engine": {"past": np.array([1e200, -1e200] * 2)}})
    x = np.abs(noise.generate(1000))
    assert x.max() == 1e130 * PAPER.gamma_s
    assert noise.overflows == np.sum(x == x.max())


@pytest.mark.parametrize("dtype", DTYPES)
def test_finite_through_changes_between_the_corners_of_the_range(dtype):
    noise, scales = NoiseGenerator(PAPER, seed=1, dtype=dtype), (1e-60, 1e60)
    corners = itertools.product((0.1, 1e6), (0, 0.5, 1), (1, 2, 32), scales, scales)
    for alpha, rho, order, gamma_g, gamma_s in corners:
        row = (1 - 1e-9) ** np.arange(order)
        noise.set_model(
            PAPER.replace(alpha=alpha, rho=rho, gamma_g=gamma_g, gamma_s=gamma_s, correlation=row)
        )
        assert np.isfinite(noise.generate(500)).all()


def test_a_scale_below_the_range_of_float32_gives_a_warning(caplog):
    NoiseGenerator(PAPER.replace(gamma_g=1e-50), dtype="float64")
    noise = NoiseGenerator(PAPER.replace(gamma_g=1e-50, rho=0))
    assert not caplog.text
    noise.set_model(PAPER.replace(gamma_g=1e-50))
    assert "gamma_g is too small for float32" in caplog.text


def test_the_example_in_the_manual_runs():
    page = (Path(__file__).parents[2] / "docs" / "generation.md").read_text(encoding="utf-8")
    [example], names = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {}
    exec(example, names)
    assert (names["noise"].index, names["noise"].model.order) == (101_000, 2)
