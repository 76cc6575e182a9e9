"""Reports: one description, written as text, Markdown, LaTeX or a self-contained HTML page.

Whatever a user named stays text in each of them.
"""

from __future__ import annotations

import base64
import io
import re
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from confounded_envs.support import PathLike, write_text

STYLE: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "font.size": 10}
STYLE |= {"svg.fonttype": "none", "svg.hashsalt": ""}
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}


@dataclass(frozen=True)
class Table:
    """Text cells. The first ``left`` columns are aligned left, and the rest right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1

    def _cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        return [[escape(" ".join(cell.split())) for cell in row] for row in (self.header, *self.rows)]

    def to_text(self) -> str:
        cells = self._cells(str)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        pads = [str.ljust if i < self.left else str.rjust for i in range(len(widths))]
        lines = ("  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)) for row in cells)
        return "\n".join(line.rstrip() for line in lines)

    def to_markdown(self) -> str:
        cells = self._cells(escape_markdown)
        cells.insert(1, ["---" if i < self.left else "---:" for i in range(len(self.header))])
        return "\n".join(f"| {' | '.join(row)} |" for row in cells)

    def to_latex(self) -> str:
        header, *rows = (" & ".join(row) + r" \\" for row in self._cells(escape_latex))
        columns = "l" * self.left + "r" * (len(self.header) - self.left)
        return "\n".join(
            [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
        )


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*|<>&$~!]|\](?=[(\[:])|(?<!\w)_|_(?!\w))", r"\\\1", text)


def escape_latex(text: str) -> str:
    return re.sub(r"[\\~^<>|\[\]*&%$#_{}]", lambda found: LATEX.get(found[0], "\\" + found[0]), text)


@dataclass(frozen=True)
class Section:
    """``text`` comes before the tables, and ``notes`` after them.

    ``plots`` are drawn only for HTML. There they stand for the ``verbatim`` text, which is their alternative.
    One that ``is_folded`` shows there only its title, until the reader opens it.
    """

    title: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    plots: Sequence[Callable[[], Figure]] = ()
    items: Sequence[str] = ()
    alerts: Sequence[str] = ()
    verbatim: str = ""
    notes: Sequence[str] = ()
    is_folded: bool = False


@dataclass(frozen=True)
class Page:
    title: str
    sections: Sequence[Section]
    narrow: bool = False

    def to_text(self) -> str:
        blocks = []
        for section in self.sections:
            lines = [section.title.upper(), *(textwrap.fill(text, 100) for text in section.text)]
            lines += [textwrap.fill(f"- {x}", 100, subsequent_indent="  ") for x in (*section.alerts, *section.items)]
            lines += section.verbatim.splitlines()
            blocks += ["\n".join(lines), *(table.to_text() for table in section.tables)]
            blocks += [textwrap.fill(note, 100) for note in section.notes]
        return "\n\n".join(blocks)

    def to_markdown(self) -> str:
        blocks = [f"# {escape_markdown(self.title)}"]
        for section in self.sections:
            if section.plots and not section.tables:
                continue
            blocks += [f"## {escape_markdown(section.title)}", *map(escape_markdown, section.text)]
            blocks += [f"- {escape_markdown(item)}" for item in (*section.alerts, *section.items)]
            blocks += [table.to_markdown() for table in section.tables]
            blocks += map(escape_markdown, section.notes)
        return "\n\n".join(blocks) + "\n"

    def to_latex(self) -> str:
        tables = ((section.title, table) for section in self.sections for table in section.tables)
        blocks = (f"\\paragraph{{{escape_latex(title)}}}\\mbox{{}}\n\n{table.to_latex()}" for title, table in tables)
        return "\n\n".join(blocks) + "\n"

    def write_html(self, path: PathLike) -> None:
        source = resources.files("agents.reports").joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        write_text(path, template.render(page=self, picture=_picture))


def quoted(name: Any) -> str:
    """A user's name or label, set apart from the prose around it."""
    return f"'{name}'"


def new_axes(height: float, width: float = 4.8) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots()


def wrapped(name: Any, width: int = 20) -> str:
    """A label for a plot, on at most two lines."""
    return textwrap.fill(str(name), width, max_lines=2, placeholder="...")


def interval_plot(rows: dict[str, tuple[float, float, float]], label: str, log: bool = False) -> Figure:
    """A point and a line for each (value, low, high)."""
    figure, axes = new_axes(height=0.8 + 0.4 * len(rows))
    value, low, high = zip(*rows.values(), strict=True)
    axes.hlines(range(len(rows)), low, high)
    axes.plot(value, range(len(rows)), "o")
    axes.set_yticks(range(len(rows)), [wrapped(name, 24) for name in rows])
    axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5), xscale="log" if log else "linear")
    if not log:
        axes.axvline(0, color="gray", linewidth=1)
    axes.grid(axis="x", alpha=0.3)
    return figure


def _drawn(plot: Callable[[], Figure], kind: str) -> bytes:
    """Draw a plot in the house style, in which a dollar sign is only a dollar sign."""
    with matplotlib.rc_context(STYLE):
        figure = plot()
        image = io.BytesIO()
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() != "linear":
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter("")
        figure.savefig(image, format=kind, dpi=150)
    return image.getvalue()


def to_png(plot: Callable[[], Figure]) -> bytes:
    return _drawn(plot, "png")


def _picture(plot: Callable[[], Figure]) -> str:
    """As a data address. Where our font lacks a label's letters, it is an SVG, whose text the browser draws."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        kind = "png"
        content = to_png(plot)
        if any("Glyph" in str(each.message) for each in caught or ()):
            kind = "svg+xml"
            content = _drawn(plot, "svg")
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
