"""Sphinx's settings for `make docs`, and the parts of the site that are taken from the code.

The pages are plain Markdown, so that they read as well in the repository. The README is the home
page, and its table of pages gives the navigation.
"""

import inspect
import re

import msgspec
import typer
from sphinx.pycode import ModuleAnalyzer

import gsstream
from gsstream.cli import app as command_line
from gsstream.runtime.block import BLOCKS
from gsstream.runtime.spec.keys import KEYS, BlockSpec

project = "gsstream"
release = gsstream.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["*.md", "docs/**"]
exclude_patterns = [".*", "build", "dist"]
myst_heading_anchors = 4
smartquotes = False  # They would turn the two hyphens of an option into a dash.
highlight_language = "none"

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"  # The docstrings give the types, with their units.
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"gsstream {release}"
html_show_copyright = html_copy_source = False

# The headings of the API page, and the packages whose public names go under each.
API_SECTIONS = {
    "Models": ("noise.base", "noise.gs", "noise.kinds", "noise.composite", "noise.model_files"),
    "Making and adding noise": ("noise", "injection"),
    "Suppressing": ("suppression",),
    "Fitting and comparing": ("estimation", "studies"),
    "Measuring": ("measure", "monitor"),
    "Files": ("formats",),
    "Blocks and pipelines": ("runtime",),
    "Errors": ("errors",),
}


def navigation(readme):
    """One group of the sidebar for each part of the README's table of pages."""
    groups, part = {}, None
    table = readme.partition("\n## Manual\n")[2]
    for first, links in re.findall(r"^\|(.*?)\| (\[.*?) \|", table, re.MULTILINE):
        part = first.strip(" *") or part
        groups.setdefault(part, []).extend(re.findall(r"\]\((\S+)\.md\)", links))
    for part, pages in groups.items():
        yield "\n".join(["```{toctree}", ":hidden:", f":caption: {part}", "", *pages, "```"])


def api(_):
    left = {name: getattr(gsstream, name) for name in gsstream.__all__}
    for heading, packages in API_SECTIONS.items():
        yield f"## {heading}"
        for package in packages:
            for name in [n for n in left if left[n].__module__.startswith(f"gsstream.{package}")]:
                yield f"```{{eval-rst}}\n{directive(name, left.pop(name))}\n```"
    if left:
        raise ValueError(f"API_SECTIONS has no place for {', '.join(left)}")


def directive(name, thing):
    if not inspect.isclass(thing):
        return f".. autofunction:: gsstream.{name}"
    # What a kind of model only overrides is described once, under NoiseModel.
    is_kind = gsstream.NoiseModel in thing.__mro__[1:]
    shared = [member for member in dir(gsstream.NoiseModel) if is_kind and member[0] != "_"]
    return f".. autoclass:: gsstream.{name}\n   :members:\n   :exclude-members: " + ", ".join(
        ["__init__", *shared]
    )


def commands(_):
    for name, command in typer.main.get_command(command_line).commands.items():
        context = typer.Context(command, info_name=name)
        usage = " ".join(command.collect_usage_pieces(context))
        records = filter(None, (option.get_help_record(context) for option in command.params))
        yield f"## gsstream {name}\n\n```\ngsstream {name} {usage}\n```"
        yield plain(inspect.cleandoc(command.help))
        if rows := [(f"`{option}`", plain(text)) for option, text in records]:
            yield table(("Argument or option", "Meaning"), rows)


def settings(_):
    docstrings = ModuleAnalyzer.for_module(BlockSpec.__module__).find_attr_docs()
    meanings = {key: " ".join(docstrings["BlockSpec", key]) for key in KEYS}
    yield "## Every block"
    yield keys_table(BlockSpec, meanings)
    for name in ("source", "injector", "suppressor", "estimator"):
        struct = BLOCKS.find(name).Settings
        yield f"## {name}"
        yield keys_table(struct, dict(pair for base in struct.__mro__ for pair in described(base)))


def described(struct):
    """Each name under a docstring's heading Attributes, with its text."""
    section = inspect.cleandoc(struct.__doc__ or "").partition("Attributes\n----------\n")[2]
    for names, text in re.findall(r"^(\w.*?)(?: : .*)?\n((?:    .*\n?)+)", section, re.MULTILINE):
        yield from ((name, text) for name in names.split(", "))


def keys_table(struct, meanings):
    def default(value):
        is_unset = value in (None, (), msgspec.NODEFAULT)
        return "" if is_unset else f"`{msgspec.json.encode(value).decode()}`"

    fields = [field for field in msgspec.structs.fields(struct) if field.name in meanings]
    rows = [(f"`{field.name}`", default(field.default), meanings[field.name]) for field in fields]
    return table(("Key", "Default", "Meaning"), rows)


def plain(text):
    return re.sub(r"([\\*_<\[])", r"\\\1", text)


def table(headings, rows):
    lines = (headings, ["---"] * len(headings), *rows)
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


GENERATED = {
    "README": navigation,
    "docs/reference/python": api,
    "docs/reference/options": commands,
    "docs/reference/settings": settings,
}


def add_generated(app, page, source):
    if page in GENERATED:
        source[0] = "\n\n".join([source[0], *GENERATED[page](source[0])])


def keep_magnitudes(app, what, name, thing, options, lines):
    """To reStructuredText, the bars of |x| would name a substitution."""
    lines[:] = [
        line if line.startswith((">>>", "...")) else re.sub(r"(?<![\w)])\|(?=\w)", r"\\|", line)
        for line in lines
    ]


def setup(app):
    app.connect("source-read", add_generated)
    app.connect("autodoc-process-docstring", keep_magnitudes)
