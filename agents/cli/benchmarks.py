"""``superrl reproduce``, ``bench`` and ``report``."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

import click

from agents.bench import reproduce as paper
from agents.bench.problems import FIRST_REPORTED, read_span
from agents.bench.report import page_of, stored_table, write_report
from agents.bench.reporting.provenance import failures_in
from agents.bench.runner import run_benchmark
from agents.bench.stored import stored_runs_for
from agents.cli.shared import json_option, show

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
@click.option("--retry-failed", is_flag=True, help="Run the folder's failures again.")
@click.option("--only", multiple=True, metavar="AGENT", help="Run just this agent. It may be repeated.")
@click.option("--problems", metavar="FIRST:LAST", help="Just these problems. Those below 1000 are for development.")
@click.option("--time-limit", type=float, metavar="SECONDS", help="For each run, in place of the configuration's.")
@click.option("--stored", is_flag=True, help="Run nothing, and print the suite's published results.")
@seeds_option
@workers_option
@json_option
def bench(config: str, out: str | None, extra: tuple[str, ...], stored: bool, as_json: bool, **options: Any) -> None:
    """Run a TOML file, or the suite blessing, core, estimators, paper, realism, robustness, tables or wide.

    Only new runs are done. On a suite with published runs, --agent runs only your agent and pairs it with them.
    The status is 1 if any of your runs failed.
    """
    if stored and (extra or out):
        raise ValueError("--stored runs and writes nothing, so it takes no --agent and no --out")
    if stored:
        frame = stored_table(config, *(options[name] for name in ("quick", "seeds", "only", "problems")))
    else:
        out = out or _usual_folder(config, options["quick"], options["problems"])
        own = {label or name: name for label, _, name in (each.rpartition("=") for each in extra)}
        if not options["only"] and stored_runs_for(config):
            options["only"] = list(own)
        frame = run_benchmark(config, out, agents=own, progress=True, **options)
        click.echo(f"the runs are in {out}; for the full report: superrl report {out}", err=True)
    rows = json.loads(frame.to_json(orient="records", double_precision=15))
    show(as_json, rows, "" if as_json else page_of(frame, full=False).to_text())
    if failures_in(frame):
        click.get_current_context().exit(1)


def _usual_folder(config: str, quick: bool, problems: str | None) -> str:
    name = Path(config).stem
    if problems is not None and read_span(problems)[0] < FIRST_REPORTED:
        name += "-development"
    return str(Path("results") / (f"{name}-quick" if quick else name))


@click.command()
@click.argument("results")
@click.option("--out", help="The folder to write to. By default RESULTS.")
@json_option
def report(results: str, out: str | None, as_json: bool) -> None:
    """Write a benchmark's RESULTS as a tidy CSV, Markdown and LaTeX tables, and one HTML page.

    RESULTS is a folder, or the name of a suite for its published runs.
    """
    paths = [str(path) for path in write_report(results, out)]
    show(as_json, paths, "\n".join(paths))
