"""What the terminal shows when the whole report has gone to a file."""

from __future__ import annotations

from agents.reports.findings import Findings
from agents.reports.fit_page import guards_and_warnings, rule_section, verdict_section
from agents.reports.pages import Page

MAX_LINES = 50


def brief(found: Findings, path: str) -> str:
    """The verdict, the rule, the warnings and the file's name."""
    sections = [verdict_section(found), rule_section(found), *guards_and_warnings(found)]
    lines = Page("", [section for section in sections if section]).to_text().splitlines()
    ending = ["", f"The full report is in {path}."]
    if len(lines) + len(ending) > MAX_LINES:
        ending = ["...", f"The rest is in {path}."]
    return "\n".join([*lines[: MAX_LINES - len(ending)], *ending])
