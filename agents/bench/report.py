"""From the records of runs to a table and a report, whether they are of policies or of estimators."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from agents.bench.config import SUITES, expand, load_config, task_of
from agents.bench.estimation import report as estimation
from agents.bench.problems import Span
from agents.bench.records import Record
from agents.bench.reporting import provenance, results, sections
from agents.bench.running.folder import ResultsFolder
from agents.bench.stored import stored_runs_for
from agents.reports.pages import Page
from confounded_envs.support import PathLike, check_choice, write_text
from confounded_envs.tables.write_file import write_table

#: For each task, an agent that can enter every cell and needs no extra.
PLAIN_AGENTS = {"policy": "FollowRecommendation", "estimation": "agents.bench.estimation.entrants:EstimateValue"}


def table_of(records: list[Record]) -> pd.DataFrame:
    """A row for each record."""
    return estimation.tidy(records) if records[0].run.task == "estimation" else results.tidy(records)


def page_of(frame: pd.DataFrame, full: bool, alerts: Sequence[str] = ()) -> Page:
    """Without ``full``, it is what ``superrl bench`` prints. A section whose table is empty is left out."""
    writer = estimation if frame["task"].iloc[0] == "estimation" else sections
    first, *others = writer.sections(provenance.with_marked_names(frame), full)
    first = dataclasses.replace(first, alerts=[*first.alerts, *provenance.alerts(frame), *alerts])
    others.append(provenance.stored_section(frame))
    return Page("Benchmark results", [first, *(each for each in others if all(table.rows for table in each.tables))])


def stored_table(
    suite: str, quick: bool = False, seeds: int | None = None, only: Sequence[str] = (), problems: Span | None = None
) -> pd.DataFrame:
    """A suite's published runs. The other arguments choose among them, as they would choose what to run."""
    stored = stored_runs_for(suite)
    if stored is None:
        published = [name for name in SUITES if stored_runs_for(name)]
        raise ValueError(f"{suite} has no stored runs. These suites do: {', '.join(published) or 'none'}")
    for name in only:
        check_choice("stored agent", name, dict.fromkeys(record.run.agent for record in stored.records))
    config = load_config(suite)
    anyone = {"anyone": PLAIN_AGENTS[task_of(config)]}
    cells = expand(config, anyone, quick, seeds, list(anyone), problems)
    records = [record for record in stored.in_cells_of(cells) if record.run.agent in only or not only]
    if not records:
        raise ValueError(f"{suite} has no stored runs with these settings")
    return table_of(records)


def write_report(results: PathLike, out: PathLike | None = None) -> list[Path]:
    """Write ``runs.csv``, ``report.md``, ``report.tex`` and ``report.html``.

    Args:
        results: a folder of results, or the name of a suite for its published runs.
        out: the folder to write to. By default that of the results, or ``results/SUITE-stored``.
    """
    if results in SUITES and not Path(results, "plan.json").exists():
        frame = stored_table(str(results))
        alerts = list[str]()
        folder = Path(f"results/{results}-stored" if out is None else out)
    else:
        frame, alerts = _folder_table(ResultsFolder.open(results))
        folder = Path(results if out is None else out)
    page = page_of(frame, full=True, alerts=alerts)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in ("runs.csv", "report.md", "report.tex", "report.html")]
    write_table(frame, paths[0])
    write_text(paths[1], page.to_markdown())
    write_text(paths[2], page.to_latex())
    page.write_html(paths[3])
    return paths


def _folder_table(folder: ResultsFolder) -> tuple[pd.DataFrame, list[str]]:
    """The folder's runs with the stored ones that belong beside them, and what to say if those are gone."""
    records = folder.records()
    alerts = []
    if len(folder.suites) > 1:
        alerts.append(f"These figures pool the suites {' and '.join(folder.suites)}. Keep each in a folder of its own.")
    for suite, use in folder.suites.items():
        if not (use.paired or use.borrowed):
            continue
        stored = stored_runs_for(suite)
        if stored and stored.version == use.version:
            records = stored.paired_with(records, use)
        else:
            alerts.append(
                f"These runs are of version {use.version} of {suite}. This release has no stored runs of that "
                "version, so none are shown beside them."
            )
    return table_of(records), alerts
