from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsstream.errors import InputError
from gsstream.noise.correlation import from_reflection
from gsstream.noise.gs.model import GSModel
from gsstream.noise.model_files import (
    ModelFile,
    load_model,
    load_model_file,
    preset_names,
    save_model,
)

TEXT = "alpha = 1.5\ngamma_g = 1\ngamma_s = 2\nrho = 0.5\ncorrelation = [1, 0.7]\n"
MODEL = GSModel(alpha=1.5, gamma_g=1, gamma_s=2, rho=0.5, correlation=[1, 0.7])


@given(
    st.builds(
        GSModel,
        alpha=st.floats(0.1, 1e6),
        gamma_g=st.floats(1e-60, 1e60),
        gamma_s=st.floats(1e-60, 1e60),
        rho=st.floats(0, 1),
        correlation=st.lists(st.floats(-0.5, 0.5), max_size=31).map(from_reflection),
    ),
    st.text(),
)
def test_round_trip_is_exact(tmp_path_factory, model, credit):
    path = tmp_path_factory.getbasetemp() / "round-trip.toml"
    save_model(model, path, force=True, rate=44100, notes={"credit": credit})
    assert load_model_file(path) == ModelFile(model, 44100, {"credit": credit})


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_loads_and_saves(tmp_path, name):
    save_model(load_model(name), tmp_path / "m.toml")
    assert load_model(tmp_path / "m.toml") == load_model(name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_typed_file_needs_no_version_or_kind(tmp_path, encoding):
    path = tmp_path / "m.toml"
    path.write_text("# α\n" + TEXT, encoding=encoding, newline="\r\n")
    assert load_model_file(path) == ModelFile(MODEL)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2\nnew_key = 1", "version 2 needs a newer gsstream"),
        ('version = "1"\n' + TEXT, "version must be a whole number"),
        (TEXT.replace("alpha", "alhpa"), "'alhpa'; did you mean 'alpha'"),
        (TEXT + "rat = 8000", "did you mean 'rate'"),
        (TEXT + "rate = 0", "rate must be above 0"),
        (TEXT + "notes = 3", "notes must be text or a table"),
        (TEXT.replace("rho = 0.5", ""), "missing parameter 'rho'"),
        (TEXT.replace("rho = 0.5", "rho = 5"), "rho must be from 0 to 1"),
        ('kind = "gausian"', "did you mean 'gaussian'"),
        ("kind = [1]", "unknown kind"),
        ("alpha = ", "Invalid value"),
    ],
)
def test_errors_name_the_file_and_the_cause(tmp_path, text, message):
    path = tmp_path / "m.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=message) as error:
        load_model(path)
    assert str(path) in str(error.value)


def test_a_missing_model_is_named(tmp_path):
    with pytest.raises(InputError, match="did you mean 'paper'"):
        load_model("papr")
    with pytest.raises(InputError, match="absent"):
        load_model(tmp_path / "absent.toml")


def test_a_local_file_does_not_shadow_a_preset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    preset = load_model(Path("paper"))
    Path("paper").write_text(TEXT)
    assert load_model("paper") == preset != MODEL
    assert load_model("./paper") == MODEL


@pytest.mark.parametrize("name", ["site", "site.model", "site.dat", "site.txt", "site.toml.bak"])
def test_a_model_file_may_have_any_name(tmp_path, name):
    (tmp_path / name).write_text(TEXT)
    assert load_model(tmp_path / name) == MODEL


def test_an_existing_file_is_kept_without_force(tmp_path):
    path = tmp_path / "m.toml"
    path.write_text(TEXT)
    with pytest.raises(InputError, match="force"):
        save_model(load_model("sas"), path)
    with pytest.raises(InputError, match="notes"):
        save_model(MODEL, path, force=True, notes={"credit": None})
    assert path.read_text() == TEXT


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "it is empty"), ("# to do\n", "it is empty"), ("gamma = 1", "no 'kind'")],
)
def test_a_file_without_a_model_says_so(tmp_path, text, cause):
    (tmp_path / "x.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_model(tmp_path / "x.toml")
