"""Options and output that several commands share."""

from __future__ import annotations

import json

import click

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
seed_option = click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)


def show(as_json: bool, result: object, text: str) -> None:
    click.echo(json.dumps(result, indent=2, allow_nan=False) if as_json else text)
