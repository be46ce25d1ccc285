"""Lanes, look-ahead and threads give the serial chain of the reference recursion."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gsstream import NoiseGenerator
from gsstream.noise.correlation import from_reflection
from gsstream.noise.gs import reference
from gsstream.noise.gs.reference import reference_samples
from gsstream.noise.gs.vector import lanes
from gsstream.noise.gs.vector.lanes import SMALLEST_BLOCK, TILE, Block
from gsstream.noise.gs.vector.step import Law
from tests.noise.gs.gs_theory import DTYPES, PAPER, ringing, taper

MODELS = {
    "paper": PAPER,
    "no background": PAPER.replace(rho=0),
    "rare bursts": PAPER.replace(rho=0.99),
    "no impulses": PAPER.replace(rho=1),
    "white": PAPER.replace(correlation=[1], alpha=0.5),
    "order 16": PAPER.replace(correlation=taper(16)),
    "lanes never meet": PAPER.replace(correlation=ringing(32), rho=0),
}


def wide(dtype):
    return np.result_type(dtype, np.float64)


def assert_follows(x, expected):
    """Equal up to rounding, relative to the size of the samples around."""
    around = np.convolve(np.abs(expected), np.ones(8))[: len(x)]
    tolerance = 1e-5 if np.finfo(x.dtype).bits == 32 else 1e-11
    assert np.max(np.abs(x - expected) / around) < tolerance


def in_pieces(noise, sizes):
    return np.concatenate([noise.generate(size) for size in sizes])


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        (0, "0 0 0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        (2**64 - 1, "ffffffff " * 4, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            0x299F31D0A4093822,
            "243f6a88 85a308d3 13198a2e 03707344",
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_philox_gives_the_known_answers_of_random123(key, counter, expected):
    words = reference.philox(key, [np.uint64([int(word, 16)]) for word in counter.split()])
    assert " ".join(f"{word[0]:08x}" for word in words) == expected


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", MODELS)
def test_equals_the_reference(name, dtype):
    model = MODELS[name]
    count = 300_000 if model.order <= 5 else 40_000
    x = NoiseGenerator(model, seed=2**64 - 3, dtype=dtype).generate(count)
    assert_follows(x, reference_samples(model, 2**64 - 3, 0, count, np.empty(0, wide(dtype))))


def test_lanes_left_unmended_are_told_from_the_reference(monkeypatch):
    monkeypatch.setattr(Block, "_mend", lambda _: None)
    x = NoiseGenerator(PAPER, seed=1).generate(20_000)
    with pytest.raises(AssertionError):
        assert_follows(x, reference_samples(PAPER, 1, 0, len(x), np.empty(0)))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", MODELS)
def test_a_block_is_bit_for_bit_what_one_lane_gives(name, dtype):
    law = Law.of(MODELS[name], MODELS[name].order - 1, np.dtype(dtype))
    serial = np.full((TILE, law.width), 50.0)
    block, small = Block(10_000, law.width), Block(SMALLEST_BLOCK, law.width)
    block.compute(law, 5, 0, serial, 10_000)
    assert len(block.with_past) > 1000
    while len(serial) < len(block.with_past):
        # The first lane starts from the true past, and so owes nothing to the seams.
        small.compute(law, 5, len(serial) - TILE, serial[-TILE:], TILE)
        serial = np.vstack([serial, small.with_past[TILE:]])
    np.testing.assert_array_equal(block.with_past, serial[: len(block.with_past)])


def test_blocks_that_end_early_change_no_bit(monkeypatch):
    # Its regimes outlast a lane, so that most changes of regime end a block.
    model, follow, short = PAPER.replace(correlation=taper(24)), Block.follow, []

    def watched(block, past):
        follow(block, past)
        short.append(len(block.with_past) < block._size)

    monkeypatch.setattr(Block, "follow", watched)
    plain, threaded = (NoiseGenerator(model, seed=1, dtype="complex64", threads=n) for n in (1, 2))
    np.testing.assert_array_equal(threaded.generate(1_500_000), in_pieces(plain, [15_000] * 100))
    assert any(short)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("name", MODELS)
def test_buffer_sizes_and_threads_change_no_bit(name, dtype):
    count = 150_000 if name == "lanes never meet" else 1_200_000
    whole = NoiseGenerator(MODELS[name], seed=3, dtype=dtype).generate(count)
    sizes = [0, 1, 1, 2, 27, 1, 511, 512, 513, 70_000, *[1] * 40, *[1024] * 30, 0]
    for threads in 1, 3:
        noise = NoiseGenerator(MODELS[name], seed=3, dtype=dtype, threads=threads)
        np.testing.assert_array_equal(in_pieces(noise, [*sizes, count - sum(sizes)]), whole)


models = st.builds(
    PAPER.replace,
    alpha=st.sampled_from([0.3, 1.2, 4, 1000]),
    gamma_g=st.sampled_from([0.1, 2]),
    gamma_s=st.sampled_from([2, 100]),
    rho=st.sampled_from([0, 0.5, 0.99, 1]),
    correlation=st.lists(st.floats(-0.5, 0.5), max_size=31).map(from_reflection),
)
stretches = st.lists(st.integers(0, 40) | st.integers(0, 3000), max_size=3)


@settings(max_examples=40)
@given(
    schedule=st.lists(st.tuples(models, stretches), min_size=1, max_size=4),
    dtype=st.sampled_from(["float64", "complex128"]),
    seed=st.integers(0, 2**64 - 1),
)
def test_live_changes_follow_the_reference(schedule, dtype, seed):
    noise = NoiseGenerator(PAPER, seed=seed, dtype=dtype)
    x = expected = np.empty(0, dtype)
    for model, sizes in schedule:
        noise.set_model(model)
        more = reference_samples(model, seed, len(x), sum(sizes) + 1, expected)
        x, expected = np.append(x, in_pieces(noise, [*sizes, 1])), np.append(expected, more)
    assert_follows(x, expected)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_changes_and_checkpoints_amid_threads(dtype):
    plain, threaded = (NoiseGenerator(PAPER, seed=4, dtype=dtype, threads=n) for n in (1, 2))
    for name in "no background", "order 16", "white", "paper":
        plain.set_model(MODELS[name])
        threaded.set_model(MODELS[name])
        expected = plain.generate(400_001)
        first = in_pieces(threaded, [32_768] * 8)
        threaded.set_state(threaded.get_state())
        rest = threaded.generate(len(expected) - len(first))
        np.testing.assert_array_equal(np.append(first, rest), expected)


@pytest.mark.parametrize("index", [2**32 - 700, 2**53 - 700, 2**63 - 2001])
def test_large_indices(index):
    noise = NoiseGenerator(PAPER, seed=6, dtype="float64")
    past = noise.generate(50)
    noise.set_state(noise.get_state() | {"index": index})
    assert_follows(in_pieces(noise, [1000, 1000]), reference_samples(PAPER, 6, index, 2000, past))
    assert noise.index == index + 2000


@pytest.mark.parametrize("dtype", DTYPES)
def test_no_change_of_model_compiles_anything(dtype):
    compiled_before = len(lanes._sweep.signatures)
    noise = NoiseGenerator(MODELS["white"], seed=1, dtype=dtype)
    noise.generate(1)
    compiled = list(lanes._sweep.signatures)
    for order in range(1, 33):
        noise.set_model(PAPER.replace(correlation=taper(order), rho=order % 3 / 2, alpha=order))
        noise.generate(40)
    assert lanes._sweep.signatures == compiled
    assert len(compiled) <= compiled_before + 1
