"""The layout is the one on the architecture page."""

import ast
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MATHEMATICS = {"model", "estimation", "generation"}
MAY_IMPORT = {
    "model": set(),
    "estimation": {"model"},
    "generation": {"model"},
    "formats": {"model"},
    "transport": {"formats"},
    "runtime": {"transport", "formats", "model"},
    "plots": MATHEMATICS,
    "web": {"runtime", "transport", "formats", "model"},
    "studies": {"plots", "formats", *MATHEMATICS},
    "cli": {"web", "studies", "plots", "runtime", "transport", "formats", *MATHEMATICS},
}


def imported_by(package):
    for path in (ROOT / "gsstream" / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    names = [name.split(".") for name in imported_by(package)]
    ours = {name[1] for name in names if name[0] == "gsstream" and name[1:]} & set(MAY_IMPORT)
    assert ours <= MAY_IMPORT[package] | {package}
    assert not {"gsstream_blocks", "pickle"} & {name[0] for name in names}


def test_every_package_is_described_and_shipped():
    packages = {path.parent.name for path in ROOT.glob("gsstream/*/__init__.py")}
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    shipped = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert packages == set(MAY_IMPORT)
    assert all(f"`gsstream/{name}`" in page and f"gsstream.{name}" in shipped for name in packages)
