"""``superrl reproduce``, ``bench`` and ``report``."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

import click

from agents.bench import reproduce as paper
from agents.bench.report import bad_tail, leaderboard, write_report
from agents.bench.runner import run_benchmark
from agents.cli.shared import json_option, show
from agents.reports.pages import Page

workers_option = click.option("--workers", type=click.IntRange(min=1), help="Parallel runs. By default one a core.")
seeds_option = click.option("--seeds", type=click.IntRange(min=1), help="Datasets for each setting.")


@click.command()
@click.option("--quick", is_flag=True, help="3 datasets in place of 50: about a minute.")
@click.option("--icu-data", help="The ICU table, for the fifth table.")
@click.option("--out", help="Keep the runs in this folder, so that the same command resumes.")
@seeds_option
@workers_option
@json_option
def reproduce(
    quick: bool, icu_data: str | None, out: str | None, seeds: int | None, workers: int | None, as_json: bool
) -> None:
    """Print the paper's tables beside its own figures and the least regret possible."""
    with tempfile.TemporaryDirectory() as scratch:
        tables = paper.reproduce(out or scratch, quick, seeds, icu_data, workers)
    show(as_json, tables, paper.as_page(tables).to_text())


@click.command()
@click.argument("config")
@click.option("--out", help="The folder of results. By default results/NAME.")
@click.option("--agent", "extra", multiple=True, metavar="[LABEL=]MODULE:NAME", help="Add your own agent.")
@click.option("--quick", is_flag=True, help="Use the configuration's quick settings.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option("--retry-failed", is_flag=True, help="Run the stored failures again.")
@seeds_option
@workers_option
@json_option
def bench(config: str, out: str | None, extra: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Run a benchmark: a TOML file, or the suite core, paper, robustness, tables or wide. Only new runs are done."""
    out = out or str(Path("results") / (Path(config).stem + "-quick" * options["quick"]))
    own = {label or name: name for label, _, name in (each.rpartition("=") for each in extra)}
    frame = run_benchmark(config, out, agents=own, progress=True, **options)
    click.echo(f"the runs are in {out}; for the full report: superrl report {out}", err=True)
    page = Page("", [section for section in (leaderboard(frame), bad_tail(frame)) if section])
    show(as_json, json.loads(frame.to_json(orient="records", double_precision=15)), page.to_text())


@click.command()
@click.argument("results")
@click.option("--out", help="The folder to write to. By default RESULTS.")
@json_option
def report(results: str, out: str | None, as_json: bool) -> None:
    """Write a benchmark's RESULTS as a tidy CSV, Markdown and LaTeX tables, and one HTML page."""
    paths = [str(path) for path in write_report(results, out)]
    show(as_json, paths, "\n".join(paths))
