"""Sphinx's settings, for ``make docs``."""

import itertools
from typing import Any

import confounded_envs

project = "confounded-envs"
release = confounded_envs.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
myst_fence_as_directive = ["mermaid"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
autodoc_inherit_docstrings = False
strip_signature_backslash = True  # Keeps the underscore that ends a fitted attribute's name.


def _as_list_table(rows: list[str]) -> list[str]:
    lines = [".. list-table::", "   :header-rows: 1", ""]
    for row in (rows[0], *rows[2:]):
        first, *rest = (cell.strip() for cell in row.strip("|").split("|"))
        lines += [f"   * - {first}", *(f"     - {cell}" for cell in rest)]
    return lines


def _convert_tables(app: Any, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Docstrings write their tables as Markdown does, so that ``help()`` shows them well."""
    runs = itertools.groupby(list(lines), key=lambda line: line.startswith(("| ", "|-")))
    lines[:] = [line for is_table, run in runs for line in (_as_list_table(list(run)) if is_table else run)]


def _link_to_the_front_page(app: Any, name: str, source: list[str]) -> None:
    source[0] = source[0].replace("(../README.md", "(index.md")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _convert_tables)
    app.connect("source-read", _link_to_the_front_page)
