"""Reports: one description, written as text, Markdown, LaTeX or a self-contained HTML page.

Whatever a user named stays text in each of them.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import resources

import jinja2
import rich.table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich.console import Console
from rich.rule import Rule
from rich.text import Text

from agents.core.drawn_files import refuse_replacing_draws
from agents.reports.pictures import data_address
from confounded_envs.support import PathLike, write_text

NEVER_WRAPS = 100_000  # Columns of text.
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
        header, *rows = ([Text(cell) for cell in row] for row in self._cells(str))
        grid = rich.table.Table.grid(padding=(0, 2))
        for place in range(len(header)):
            grid.add_column(justify="left" if place < self.left else "right")
        grid.add_row(*header)
        grid.add_row(*[Rule(characters="-")] * len(header))
        for row in rows:
            grid.add_row(*row)
        lines = Console(width=NEVER_WRAPS, legacy_windows=False).render_lines(grid, pad=False)
        return "\n".join("".join(part.text for part in line).rstrip() for line in lines)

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
        refuse_replacing_draws(path)
        source = resources.files("agents.reports").joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        write_text(path, template.render(page=self, picture=lambda plot: data_address(plot())))


def quoted(name: object) -> str:
    """A user's name or label, set apart from the prose around it."""
    return f"'{name}'"


def new_axes(height: float, width: float = 4.8) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots()


def wrapped(name: object, width: int = 20, lines: int = 2) -> str:
    """A label for a plot, on at most so many lines."""
    return textwrap.fill(str(name), width, max_lines=lines, placeholder="...")


def interval_plot(rows: dict[str, tuple[float, float, float]], label: str, log: bool = False) -> Figure:
    """A point and a line for each (value, low, high)."""
    names = [wrapped(name, 24, lines=6) for name in rows]
    lines = max(2, *(len(name.splitlines()) for name in names))
    figure, axes = new_axes(height=0.8 + 0.2 * lines * len(rows))
    value, low, high = zip(*rows.values(), strict=True)
    axes.hlines(range(len(rows)), low, high)
    axes.plot(value, range(len(rows)), "o")
    axes.set_yticks(range(len(rows)), names)
    axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5), xscale="log" if log else "linear")
    if not log:
        axes.axvline(0, color="gray", linewidth=1)
    axes.grid(axis="x", alpha=0.3)
    return figure
