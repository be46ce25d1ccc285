"""Presets, files, overrides and dotted keys, wherever a model can be given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gsstream import Injector, InputError, NoiseGenerator, load_model, run_block
from gsstream.cli.companion.server import PROTOCOL, _Noise
from gsstream.cli.options import assignment
from gsstream.noise.base import MAX_DEPTH, model_to_table
from gsstream.noise.composite.sum import SumModel
from gsstream.noise.resolver import resolve_model

CLASS_B, GAUSSIAN, CHAIN = map(load_model, ("class-b", "gaussian", "partitioned-markov"))
STABLE, CLASS_A = CLASS_B.parts["stable"], CLASS_B.parts["class_a"]
LIGHTER = SumModel(parts={"stable": STABLE.replace(alpha=1.7), "class_a": CLASS_A})


def noise(model, count=1000):
    return NoiseGenerator(model, seed=1).generate(count)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"parts.stable.alpha": 1.7}, LIGHTER),
        ({"parts": {"stable": {"alpha": 1.7}}}, LIGHTER),
        ({"parts": {"stable.alpha": 1.7}}, LIGHTER),
        ({"parts.stable": "sas", "parts.stable.alpha": 1.7, "parts.stable.gamma": 1}, LIGHTER),
        ({"parts.stable": None}, SumModel(parts={"class_a": CLASS_A})),
        ({"parts.hiss": "gaussian"}, SumModel(parts={**CLASS_B.parts, "hiss": GAUSSIAN})),
        ({"parts": ["gaussian", model_to_table(STABLE)]}, SumModel(parts=[GAUSSIAN, STABLE])),
        ({"kind": "gaussian", "gamma": 2}, GAUSSIAN),
        ({"model": "partitioned-markov", "sigma.4": 7}, CHAIN.replace(sigma=[3, 3, 3, 95, 7])),
    ],
)
def test_keys_revise_a_model(keys, expected):
    assert resolve_model(keys, base=CLASS_B) == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parts.stabel.alpha": 1}, "unknown part 'stabel'; did you mean 'stable'"),
        ({"parts.stable.alhpa": 1}, "parts.stable: unknown parameter 'alhpa'; did you mean"),
        ({"parts.stable.alpha": 3}, "parts.stable: alpha must be from 0.3 to 2"),
        ({"parts.stable.kind": "gaussian"}, "parts.stable: missing parameter 'gamma'"),
        ({"parts": {"stable": None, "class_a": None}}, "at least one model"),
        ({"parts": ["gaussian"] * 64}, "at most 64 models"),
        ({"parts": {"a b": "gaussian"}}, "a part's name"),
        ({"model": "partitioned-markov", "sigma.5": 1}, "position in sigma"),
        ({"model": "partitioned-markov", "transitions.0.0": 0.5}, "must add up to 1, not 0.55"),
        ({"model": "partitioned-markov", "sigma": [1, 2]}, "2 rows of 2"),
        ({"model": "partitioned-markov", "transitions": np.eye(5)}, "never meet"),
    ],
)
def test_errors_name_the_place_and_the_cause(keys, message):
    with pytest.raises(InputError, match=message):
        resolve_model(keys, base=CLASS_B)


def test_nesting_is_limited():
    table = {"kind": "gaussian", "gamma": 1}
    for depth in range(1, 2000):
        if depth == MAX_DEPTH:
            assert noise(resolve_model(table)).std() > 1
        elif depth in (MAX_DEPTH + 1, 1999):
            with pytest.raises(InputError, match="nested at most"):
                resolve_model(table)
        table = {"kind": "sum", "parts": {"inner": table}}


def test_a_file_names_others_from_its_own_folder(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/lighter.toml").write_text('model = "class-b"\nparts.stable.alpha = 1.7')
    both = tmp_path / "site/both.toml"
    both.write_text('kind = "sum"\nparts = {site = "lighter.toml", hiss = "gaussian"}')
    assert load_model(both) == SumModel(parts={"site": LIGHTER, "hiss": GAUSSIAN})
    (tmp_path / "site/lighter.toml").write_text('model = "both.toml"')
    with pytest.raises(InputError, match="in a circle"):
        load_model(both)


@pytest.mark.parametrize("key", ["model", "parts.more", "parts.more.model"])
def test_without_a_folder_no_name_reaches_a_file(key, tmp_path):
    (path := tmp_path / "m.toml").write_text('model = "gaussian"')
    assert resolve_model({key: str(path)}, base=CLASS_B, folder=tmp_path) != CLASS_B
    with pytest.raises(InputError, match="unknown preset"):
        resolve_model({key: str(path)}, base=CLASS_B)


def test_a_change_to_one_part_leaves_the_other_as_it_was():
    first, second = (SumModel(parts={name: load_model("paper")}) for name in ("first", "second"))
    both = NoiseGenerator(first, seed=1)
    both.generate(100)
    both.set_model(SumModel(parts={**first.parts, "second": GAUSSIAN}))
    added = noise(second.replace(parts={"second": GAUSSIAN}))
    assert_array_equal(both.generate(900), (noise(first) + added)[100:])


def test_the_gsnr_of_a_sum_counts_each_part_by_its_own_law():
    injector = Injector(load_model("gaussian-stable"), seed=1, gsnr_db=10, signal_power=50)
    injector.process(np.ones(10))
    assert_allclose(2 * ((2 * injector.gain) ** 2 + (0.5 * injector.gain) ** 1.2), 5)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"model": "class-a", "sigma": 2}, load_model("class-a").replace(sigma=2)),
        ({"kind": "sas", "alpha": 1.2, "gamma": 1}, STABLE),
        ({"model": "class-b", "parts.stable.alpha": 1.7}, LIGHTER),
        ({"model": LIGHTER}, LIGHTER),
    ],
)
def test_a_source_takes_the_keys_of_any_kind(keys, expected, tmp_path):
    run_block("source", **keys, seed=1, samples=1000, output=tmp_path / "x.npy")
    assert_array_equal(np.load(tmp_path / "x.npy"), noise(expected))


def test_a_misspelt_key_of_a_source_is_matched_against_the_block_and_the_model():
    for key, meant in ("sampels", "samples"), ("sigmaa", "sigma"):
        with pytest.raises(InputError, match=f"did you mean '{meant}'"):
            run_block("source", model="class-a", **{key: 1})


def test_blocks_give_the_model_the_rate_of_their_stream(tmp_path):
    model, quiet = CHAIN.replace(step=1e-3), tmp_path / "quiet.wav"
    expected = NoiseGenerator(model, seed=1, rate=8000).generate(1000)
    run_block("source", model=model, seed=1, rate=8000, samples=1000, output=tmp_path / "a.npy")
    assert_array_equal(np.load(tmp_path / "a.npy"), expected)
    run_block("source", model="gaussian", gamma=1e-20, rate=8000, samples=1000, output=quiet)
    run_block("injector", model=model, seed=1, input=quiet, output=tmp_path / "b.npy")
    assert_allclose(np.load(tmp_path / "b.npy"), expected)
    with pytest.raises(InputError, match="needs a sample rate"):
        run_block("source", model=model, samples=1)
    with pytest.raises(InputError, match="at least 1000 Hz"):
        run_block("source", rate=500, samples=9, schedule=[{"at": 5, "model": model}])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("gamma-g=2k", ("gamma_g", 2000)),
        ("parts.mains-hum=none", ("parts.mains-hum", None)),
        ("parts.a.correlation=1", ("parts.a.correlation", [1])),
        ("transitions=[[0, 1], [1, 0]]", ("transitions", [[0, 1], [1, 0]])),
        ("sigma=[.5,1]", ("sigma", [0.5, 1])),
        ("model=off", ("model", "off")),
    ],
)
def test_assignments_on_the_command_line(text, expected):
    assert assignment(text) == expected


def test_options_and_live_changes_reach_into_parts(launch, tmp_path):
    (tmp_path / "hiss.toml").write_text('model = "gaussian"')
    paced = ("--rate", "1000", "--realtime", "--control", "tcp://127.0.0.1:0")
    source = launch("generate", "x.npy", "--model=class-b", "--set=parts.stable.alpha=1.7", *paced)
    launch("ctl", source.control_endpoint(), "set", "parts.hiss.model=hiss.toml").finish()
    client, expected = source.control(), SumModel(parts={**LIGHTER.parts, "hiss": GAUSSIAN})
    assert client.get()["params"] == model_to_table(expected)
    with pytest.raises(InputError, match="unknown preset"):
        client.set(**{"parts.more": "hiss.toml"})


def test_margin_and_companion_refuse_a_resample_that_inject_refuses(command, tmp_path):
    np.ones(1000, "<f4").tofile(tmp_path / "tx.f32")
    for line in "inject tx.f32 out.f32", "margin tx.f32 --receiver false --target 0.1":
        code, _, error = command(f"{line} --rate 8k --model paper --resample")
        assert code == 2
        assert "resample needs a model whose file" in error
    request = {"protocol": PROTOCOL, "dtype": "float32", "is_source": True, "seed": 1}
    with pytest.raises(InputError, match="resample needs a model whose file"):
        _Noise(request | {"settings": '{"model": "paper", "resample": true}'}, b"")
