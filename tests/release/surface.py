"""Describes the public names and commands. As a script, it prints v1/surface.json."""

import ast
import dataclasses
import inspect
import json
from importlib import import_module
from importlib.metadata import entry_points

import typer

MODULES = (
    *("gsstream", "gsstream.bursts", "gsstream.estimation.bound", "gsstream.formats.files"),
    *("gsstream.model.comparison", "gsstream.plots", "gsstream.studies.compare"),
    *("gsstream.studies.sweep", "gsstream_blocks.estimator", "gsstream_blocks.injector"),
    *("gsstream_blocks.noise_settings", "gsstream_blocks.sinks", "gsstream_blocks.source"),
)
# Undocumented members that hand out instances of internal classes.
_INTERNAL = (
    *("gsstream:RecordingModel.survey", "gsstream:RecordingModel.excerpt"),
    "gsstream:PulsesModel.pattern",
)
_PROTOCOLS = ("__enter__", "__exit__", "__len__", "__iter__")
_PLAIN = (bool, int, float, str, tuple, type(None))


def public_names(module):
    """Those that a module lists or defines, without what it only imports."""
    if hasattr(module, "__all__"):
        return module.__all__
    names = []
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign) and node.targets[0].id.isupper():
            names.append(node.targets[0].id)
    return [name for name in names if not name.startswith("_")]


def members(cls):
    """Fields without a default are not attributes of their class, and are given as None."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    inherited = dir(Exception) if issubclass(cls, Exception) else ()
    names = {*dir(cls), *(field.name for field in fields)}.difference(inherited)
    return {
        name: getattr(cls, name, None)
        for name in sorted(names)
        if not name.startswith("_") or name in _PROTOCOLS
    }


def parameters(function):
    """[name, kind, default] for each; the default is None if there is none. None if no function."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None

    def default(parameter):
        if parameter.default is parameter.empty:
            return None
        return repr(parameter.default) if isinstance(parameter.default, _PLAIN) else "..."

    return [[p.name, p.kind.name, default(p)] for p in signature.parameters.values()]


def describe(name, value):
    """The parameters of a value and of each of its members, by dotted name."""
    described = {name: parameters(value)}
    if inspect.isclass(value):
        for member_name, member in members(value).items():
            described |= describe(f"{name}.{member_name}", member)
    return described


def command_line():
    """The installed command, whose Typer app lies beside its entry point."""
    main = entry_points(group="console_scripts")["gsstream"].load()
    return typer.main.get_command(inspect.getmodule(main).app)


def describe_commands():
    root, described = command_line(), {}
    for name, command in {"": root, **root.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        described[name] = {
            "arguments": [{"required": p.required, "many": p.nargs == -1} for p in arguments],
            "options": {
                spelling: {"required": p.required, "flag": p.is_flag, "many": p.multiple}
                for p in command.params
                if p not in arguments
                for spelling in p.opts
            },
        }
    return described


def surface_text(**more_sections):
    names = {}
    for module in map(import_module, MODULES):
        for name in public_names(module):
            names |= describe(f"{module.__name__}:{name}", getattr(module, name))
    names = {name: entry for name, entry in names.items() if name not in _INTERNAL}
    sections, content = [], {"names": names, "commands": describe_commands(), **more_sections}
    for title, entries in content.items():
        lines = (f"  {json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
        sections.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(sections) + "\n}"


if __name__ == "__main__":
    print(surface_text())
