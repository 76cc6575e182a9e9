"""The options that say how to read a table, and what its columns are."""

from __future__ import annotations

from collections.abc import Callable

import click

from confounded_envs.data.schema import GAP_TREATMENTS

EVERY_ROW = "\0"  # No argument can spell this, so no column can be taken for it.


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    for name, text in (
        ("--date-format", "Such as %d/%m/%Y, if the dates are ambiguous."),
        ("--sheet", "The sheet of a workbook."),
        ("--decimal", "The decimal mark, . or , if the numbers are ambiguous."),
        ("--delimiter", "By default detected."),
        ("--encoding", "Such as cp1251. By default detected."),
    ):
        command = click.option(name, help=text)(command)
    text = "Codes that mean missing, such as --missing=-999,UNK or --missing age=99. 'not 99' says it is real."
    return click.option("--missing", multiple=True, metavar="[COLUMN=]A,B", help=text)(command)


def _columns(name: str, text: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(name, multiple=True, metavar="A,B", help=text)


ROLES = [
    _columns("--state", "What was recorded before the decision."),
    click.option("--action", help="The action taken."),
    click.option("--reward", help="The outcome: numbers, or Yes and No."),
    click.option("--minimize", is_flag=True, help="Lower outcomes are better."),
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
    _columns("--visits", "The values of --time in order, where their names do not show it."),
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
    _columns("--stages", "For a wide table, what each stage's columns end in. Numbers are found unasked."),
    click.option("--allowed", multiple=True, metavar="ACTION=COLUMN,...", help="Where an action may be taken."),
    click.option(
        "--gaps", type=click.Choice(GAP_TREATMENTS), help="What models make of missing values. By default impute."
    ),
]


def role_options(command: Callable[..., None]) -> Callable[..., None]:
    command = reading_options(command)
    for option in reversed(ROLES):
        command = option(command)
    return command
