"""A program that was written against an earlier release still runs."""

import inspect
from importlib import import_module

import pytest

CLIENT = [
    f"tests.release.client{part}" for part in ("", "_modules", "_commands", "_sockets", "_v2")
]
USES = {
    f"{module.rpartition('.')[2]}.{name}": function
    for module in CLIENT
    for name, function in vars(import_module(module)).items()
    if name.startswith("use_")
}


@pytest.mark.parametrize("name", USES)
def test_the_client_gets_what_it_expects(name, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    USES[name](*map(request.getfixturevalue, inspect.signature(USES[name]).parameters))
