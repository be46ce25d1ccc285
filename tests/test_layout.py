"""The layout is the one on the architecture page."""

import ast
import graphlib
from pathlib import Path

import pytest

from gsstream.aliases import ALIASES

ROOT = Path(__file__).parents[1]
MATHEMATICS = {"measure", "noise", "estimation", "injection", "suppression"}
MAY_IMPORT = {
    "measure": set(),
    "formats": set(),
    "noise": {"measure", "formats"},
    "estimation": {"measure", "noise"},
    "monitor": {"measure", "noise", "estimation", "formats", "runtime"},
    "injection": {"measure", "noise"},
    "suppression": {"measure", "noise", "injection"},
    "transport": {"formats"},
    "runtime": {"transport", "formats", "measure", "noise"},
    "plots": {"monitor", "measure", "noise", "estimation"},
    "web": {"monitor", "runtime", "transport", "formats", "measure", "noise"},
    "studies": {"monitor", "plots", "formats", *MATHEMATICS},
    "cli": {"monitor", "web", "studies", "plots", "runtime", "transport", "formats", *MATHEMATICS},
}
NOISE_THAT_OPENS_FILES = {
    f"gsstream.noise.{n}" for n in ("model_files", "resolver", "kinds.recording.excerpt")
}

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("gsstream/**/*.py")
}


def imports(path):
    """Every module that a file imports: at its top, in a function, or only for type checking."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                member = f"{node.module}.{alias.name}"
                yield member if member in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {name: set(imports(path)) for name, path in MODULES.items()}


def package_of(module):
    top, package, *_ = *module.split("."), None
    return package if top == "gsstream" and package in MAY_IMPORT else None


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    for module, imported in IMPORTS.items():
        if package_of(module) == package:
            assert set(map(package_of, imported)) <= MAY_IMPORT[package] | {package, None}, module


def test_no_module_imports_pickle_a_block_or_an_old_path():
    for module, imported in IMPORTS.items():
        assert not {"gsstream_blocks", "pickle"} & {name.split(".")[0] for name in imported}, module
        assert not imported & ALIASES.keys(), module


def test_the_mathematics_knows_no_file():
    opening = {
        module
        for module, imported in IMPORTS.items()
        if package_of(module) in MATHEMATICS and "formats" in map(package_of, imported)
    }
    assert opening <= NOISE_THAT_OPENS_FILES


def test_there_are_no_import_circles():
    # The top of the package names everything, but loads it on demand.
    graphlib.TopologicalSorter(IMPORTS | {"gsstream": set()}).prepare()


def test_every_top_package_is_described():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    assert {path.parent.name for path in ROOT.glob("gsstream/*/__init__.py")} == set(MAY_IMPORT)
    assert not [name for name in MAY_IMPORT if f"`gsstream/{name}`" not in page]
