"""Options and output that several commands share."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click

from confounded_envs.support import check_writable

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
seed_option = click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)


def show(as_json: bool, result: Any, text: str) -> None:
    click.echo(json.dumps(result, indent=2, allow_nan=False) if as_json else text)


def check_outputs(outputs: list[str | None], inputs: list[str]) -> None:
    """Fail before the work if an output cannot be written, or would replace an input or another output."""
    taken = [Path(path).resolve() for path in inputs]
    for output in filter(None, outputs):
        check_writable(output)
        if Path(output).resolve() in taken:
            raise ValueError(f"writing {output} would replace another of this command's files: choose another name")
        taken.append(Path(output).resolve())
