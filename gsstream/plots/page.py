"""The pieces of a self-contained HTML report. Plain text is escaped on its way in."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib import resources
from string import Template

import matplotlib.style
from matplotlib.figure import Figure

from gsstream import __version__
from gsstream.notices import Notice
from gsstream.plots import panels
from gsstream.plots.verdict import Verdict


def page(title: str, summary: str, verdict: Verdict, notices: Sequence[Notice], *parts: str) -> str:
    """The whole page. `parts` are HTML."""
    listed = [
        section(title, bullets([one.text for one in notices if one.kind == kind]), "warnings")
        for kind, title in (("alert", "Alerts"), ("note", "Notes"))
    ]
    return Template((resources.files(__package__) / "report.html").read_text("utf-8")).substitute(
        title=escape(title),
        summary=escape(summary),
        grade=verdict.grade,
        headline=escape(verdict.headline),
        findings=bullets(verdict.sentences),
        sections="\n".join((*listed, *parts)),
        version=__version__,
    )


def figure(
    title: str,
    draw: Callable[..., None],
    *arguments: object,
    height: float = 3.1,
    width: float = 4.8,
) -> str:
    # The user's own matplotlib settings, such as TeX or a dark theme, must not reach the page.
    with matplotlib.style.context(["default", panels.STYLE, {"svg.hashsalt": "gsstream"}]):
        figure, image = Figure(figsize=(width, height), layout="constrained"), io.BytesIO()
        draw(figure.subplots(), *arguments)
        figure.savefig(image, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><figcaption>{title}</figcaption><img alt="{title}" src="{source}"></figure>'


def section(title: str, content: str, kind: str = "plain") -> str:
    return f'<section class="{kind}"><h2>{title}</h2>{content}</section>' if content else ""


def bullets(texts: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return f"<ul>{items}</ul>" if items else ""


def note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


class Marked(str):
    """The text of a cell that should catch the eye."""


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], name: str) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        marked = ' class="differs"' if cells[-1] == "differs" else ""
        return f"<tr{marked}>{''.join(f'<{tag}>{content(cell)}</{tag}>' for cell in cells)}</tr>"

    def content(cell: str) -> str:
        return f"<mark>{escape(cell)}</mark>" if isinstance(cell, Marked) else escape(cell)

    body = "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table id="{name}">{line("th", headings)}{body}</table></div>'
