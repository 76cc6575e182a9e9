"""The options that say how to read a table, and what its columns are."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import click

from confounded_envs.data.schema import GAP_TREATMENTS

EVERY_ROW = "\0"  # No argument can spell this, so no column can be taken for it.
READING = {
    "encoding": "Such as cp1251. By default detected.",
    "delimiter": "By default detected.",
    "decimal": "The decimal mark, . or , if the numbers are ambiguous.",
    "sheet": "The sheet of a workbook.",
    "date_format": "Such as %d/%m/%Y, if the dates are ambiguous.",
}
Command: TypeAlias = Callable[..., None]


def pieces_of(values: Sequence[str]) -> list[str]:
    """Split at commas, but not within quotation marks or after a backslash."""
    pieces = (piece for value in values for piece in re.findall(r'(?:"[^"]*"|\\,|[^,])+', value))
    return [re.sub(r'^"(.*)"$', r"\1", piece.strip()).replace("\\,", ",") for piece in pieces if piece.strip()]


def list_option(
    name: str, text: str, metavar: str = "A,B", parse: Callable[[Sequence[str]], object] = pieces_of
) -> Callable[[Command], Command]:
    """One that may be repeated. The command gets what ``parse`` makes of its values."""
    return click.option(name, multiple=True, metavar=metavar, help=text, callback=lambda _, __, values: parse(values))


def _columns(name: str, text: str) -> Callable[[Command], Command]:
    """Left unsplit, as a header may hold a comma."""
    return list_option(name, text, parse=tuple)


def _missing_codes(values: Sequence[str]) -> dict[str | None, list[str]]:
    codes: dict[str | None, list[str]] = {}
    for value in values:
        column, _, listed = value.rpartition("=")
        codes.setdefault(column or None, []).extend(pieces_of([listed]))
    return codes


def _allowed(values: Sequence[str]) -> dict[str, str]:
    pairs = [piece.rpartition("=") for piece in pieces_of(values)]
    if not all(label and column for label, _, column in pairs):
        raise ValueError(f"--allowed takes ACTION=COLUMN, such as drug=may_take_drug, not {','.join(values)!r}")
    return {label.strip(): column.strip() for label, _, column in pairs}


def reading_options(command: Command) -> Command:
    for name, text in reversed(READING.items()):
        command = click.option(f"--{name.replace('_', '-')}", help=text)(command)
    text = "Codes that mean missing, such as --missing=-999,UNK or --missing age=99. 'not 99' says it is real."
    return list_option("--missing", text, "[COLUMN=]A,B", _missing_codes)(command)


ROLES = [
    _columns("--state", "What was recorded before the decision."),
    click.option("--action", help="The action taken."),
    click.option("--reward", help="The outcome: numbers, or Yes and No."),
    click.option("--minimize", is_flag=True, help="Lower outcomes are better."),
    click.option("--maximize", is_flag=True, help="Higher outcomes are better, where that must be said."),
    click.option("--control", help="The action that effects are measured from."),
    _columns("--z", "Action proxies: linked to what is hidden, with no effect of their own on the reward."),
    _columns("--w", "Reward proxies: linked to what is hidden, and affected by neither the action nor Z."),
    click.option(
        "--randomized",
        is_flag=False,
        flag_value=EVERY_ROW,
        callback=lambda context, option, value: value == EVERY_ROW or value,
        metavar="[COLUMN]",
        help="Marks the rows whose action was drawn at random. Alone: all rows.",
    ),
    click.option("--propensity", help="The chance of the action drawn, where it is known."),
    _columns("--instrument", "Moves the expert, and bears on the reward only through the action."),
    _columns("--mediator", "Carries the whole effect of the action."),
    click.option("--weight", help="Sampling weights."),
    click.option("--episode", help="With --time, for a table with one row a step."),
    click.option("--time", help="A number, a date or a visit's name."),
    list_option("--visits", "The values of --time in order, where their names do not show it."),
    _columns("--o0", "Proxies from before the first step. By default the first Z."),
    click.option("--recommendation", help="The expert's advice, if it was not always taken."),
    _columns("--categorical", "Numeric columns to treat as categories."),
    click.option("--group", help="Rows that share this column stay on one side of every split."),
    click.option("--group-identical", is_flag=True, help="Copies of a row stay on one side of every split."),
    click.option("--good", help="The good value of an outcome with two values, such as Alive."),
    click.option(
        "--event", help="For a time as the reward: 1 where it ended in the event, or COLUMN=VALUE to name the value."
    ),
    click.option("--until", type=float, help="With --event: count the time survived up to this one."),
    click.option(
        "--guard",
        multiple=True,
        metavar="COLUMN:lower|higher:MARGIN",
        help="A second outcome, which way is better, and how much worse its mean may get.",
    ),
    click.option("--dropout", metavar="COLUMN|none", help="Marks the episodes that left early, or says that none did."),
    list_option("--stages", "For a wide table, what each stage's columns end in. Numbers are found unasked."),
    list_option("--allowed", "Where an action may be taken.", "ACTION=COLUMN,...", _allowed),
    click.option(
        "--gaps", type=click.Choice(GAP_TREATMENTS), help="What models make of missing values. By default impute."
    ),
]


def role_options(command: Command) -> Command:
    command = reading_options(command)
    for option in reversed(ROLES):
        command = option(command)
    return command
