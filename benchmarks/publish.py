"""Put a suite's results into the package, where `superrl bench` and `superrl report` find them.

python benchmarks/publish.py runs SUITE FOLDER ... [--command TEXT]
python benchmarks/publish.py shares SUITE FOLDER
python benchmarks/publish.py challenges SUITE ...
"""

from collections import Counter

import click
from studying import store

from agents.bench.config import SUITES
from agents.bench.publishing import publish_challenges, publish_runs
from agents.bench.report import table_of
from agents.bench.store import Store
from agents.bench.stored_runs import path_of


@click.group()
def main() -> None:
    """Put a suite's results into the package."""


@main.command()
@click.argument("suite", type=click.Choice(SUITES))
@click.argument("folders", nargs=-1, required=True)
@click.option("--command", help="What made the runs that did not note their own command.")
def runs(suite: str, folders: tuple[str, ...], command: str | None) -> None:
    """Add the runs in FOLDERS to the stored runs of SUITE."""
    try:
        stored = publish_runs(suite, folders, command)
    except (ValueError, OSError) as error:
        raise click.UsageError(str(error)) from error
    counts = Counter((record["run"]["agent"], record["status"]) for record in stored.records)
    for (agent, status), count in counts.items():
        click.echo(f"{agent}: {count} {status}")
    click.echo(f"wrote {path_of(suite)}, {path_of(suite).stat().st_size / 1000:.0f} kB")


@main.command()
@click.argument("suite", type=click.Choice(SUITES))
@click.argument("folder")
def shares(suite: str, folder: str) -> None:
    """Keep each run's share for the manual, of a SUITE whose runs the package does not ship."""
    store(suite, table_of(Store(folder).records())[["env", "size", "seed", "agent", "status", "gain_share", "harm"]])


@main.command()
@click.argument("suites", nargs=-1, required=True, type=click.Choice(SUITES))
def challenges(suites: tuple[str, ...]) -> None:
    """Measure confounding and overlap on each problem of SUITES, for the scorecard."""
    click.echo(f"wrote {publish_challenges(suites)}")


if __name__ == "__main__":
    main()
