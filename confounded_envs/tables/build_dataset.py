"""From a table and its columns' roles to a Dataset."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from confounded_envs.data.episode_arrays import Log
from confounded_envs.data.schema import FEATURE_ROLES, Column, Guard, Intake, Schema
from confounded_envs.support import Array, counted, listing, warn
from confounded_envs.tables.censoring import Followed, restricted_times
from confounded_envs.tables.encode_actions import encode_actions, is_blank, learn_labels, offered_actions, read_allowed
from confounded_envs.tables.encode_features import Block, encode_features, joined, learn_features, unfamiliar_steps
from confounded_envs.tables.episodes import Order, arrange, read_episodes, read_groups
from confounded_envs.tables.events import implied_event_value, read_events, read_guard
from confounded_envs.tables.follow_up import UNEVEN_ENDINGS, has_uneven_endings, note_missed_visits, read_outcomes
from confounded_envs.tables.lost_outcomes import losses_of
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import distinct
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import SINGLE_ROLES, Roles
from confounded_envs.tables.spelling import find_labels, plain
from confounded_envs.tables.stages import CASE, STAGE, is_wide, lengthened, numbered_stages
from confounded_envs.tables.suspicions import note_odd_numbers
from confounded_envs.tables.table import Table

RARELY_FOLLOWED = 0.05  # A chance of staying under observation.
UNFOLLOWED = (0.1, 0.5)  # The shares of such cases that are too many: of all, and of one arm.
LEAST_ARM = 20
GUARD = "(guard)"


def import_table(
    kind: type[Log],
    source: Any,
    roles: Roles,
    like: Schema | None,
    group: str | None,
    group_identical: bool,
    options: dict[str, Any],
) -> Log:
    if like is not None:
        like = replace(like, guards=roles.guards or like.guards)
        roles = replace(Roles.of(like), missing=like.missing + roles.missing)
    table = read_table(source, [name for _, name in roles.pairs()], options)
    roles = roles.with_event_value(table)
    if like is not None and group is None and not group_identical:
        group = _group_like(table, like)
        group_identical = like.group_identical
    table, roles = _in_long_form(table, roles, group)
    roles.check(table)
    table = table if like is None else table.labelled_like(like)
    arguments = _arguments(Parser(table, roles.numeric(), roles.missing, options), roles, like, group, group_identical)
    guard_logs = []
    if any(arguments["intake"].no_outcome):
        guard_logs = [_guard_log(kind, table, arguments["schema"], each, options) for each in roles.guards]
    del table  # The text of a large file would otherwise be held while the Dataset copies its arrays.
    pa.default_memory_pool().release_unused()
    data = _assembled(kind, arguments)
    data.guard_logs = guard_logs
    for note in data.notes:
        warn(note)
    return data


def _assembled(kind: type[Log], arguments: dict[str, Any]) -> Log:
    for name in ("observation", "z", "w", "o0", "instrument", "mediator"):
        if blocks := arguments.pop(name):
            arguments[name] = joined(blocks, blocks[0].shape[1])
    rows = arguments.pop("rows")
    data = kind(arguments.pop("observation", None), **arguments)
    data.table_rows = rows
    return data


def _guard_log(kind: type[Log], table: Table, schema: Schema, guard: Guard, options: dict[str, Any]) -> Log:
    """The table with this guard as its outcome. A death is often the very reason that the first outcome is missing."""
    numbers = read_guard(Parser(table, [guard.name], schema.missing, options), guard.name)
    table = replace(table, frame=table.frame.assign(**{GUARD: numbers}))
    unrelated: dict[str, Any] = dict.fromkeys(("good", "bad", "event", "event_value", "until"))
    like = replace(schema, reward=GUARD, minimize=guard.better == "lower", guards=(), **unrelated)
    roles = Roles.of(like)
    parser = Parser(table, roles.numeric(), roles.missing, options)
    return _assembled(kind, _arguments(parser, roles, like, _group_like(table, like), like.group_identical))


def _group_like(table: Table, like: Schema) -> str | None:
    if like.group is None or table.matches(like.group):
        return like.group
    warn(f"this table lacks the group column {like.group!r}, so its rows count as independent: name its group")
    return None


def _in_long_form(table: Table, roles: Roles, group: str | None) -> tuple[Table, Roles]:
    action = roles.one("action")
    reward = roles.one("reward")
    stages = roles.stages or (numbered_stages(table, action) if action else None)
    if not (stages and action and reward) or table.matches(STAGE):
        return table, roles
    if not is_wide(table, [action], stages):
        raise ValueError(f"a wide table needs a column of actions for each stage, such as '{action}_{stages[0]}'")
    if roles.one("time") not in (None, STAGE):
        raise ValueError("a wide table has a row for each case, so it takes no time column")
    names = [name for role, name in roles.pairs() if role not in ("episode", "time")] + ([group] if group else [])
    columns = roles.columns | {"episode": [CASE], "time": [STAGE]}
    return lengthened(table, names, stages, reward, [action]), replace(roles, columns=columns, stages=tuple(stages))


def _arguments(
    parser: Parser, roles: Roles, like: Schema | None, group: str | None, group_identical: bool
) -> dict[str, Any]:
    """The Dataset's arguments, with the features still in blocks."""
    table = parser.table
    parser.drawn = " for the policy, and drawn for the models" * (roles.gaps == "impute")
    headers: dict[str, Any] = {role: table.column(name).name for role, name in roles.pairs() if role in SINGLE_ROLES}
    episode, times = read_episodes(parser, roles)
    randomized, propensity = _randomisation(parser, roles)
    reward, event = _rewards(parser, roles, headers, like and like.bad)

    gaps = {"episode": episode < 0, "time": np.isnan(times.values), "action": is_blank(parser, headers["action"])}
    timed = arrange(table, episode, times.values, ~gaps["episode"] & ~gaps["time"])
    left = _marks(parser, roles.dropout, "finished") if isinstance(roles.dropout, str) else np.zeros(len(reward), bool)
    reward, decides, lost = read_outcomes(parser, headers["reward"], reward, gaps["action"], left, timed)
    guards = [_guard(parser, each, gaps["action"], left, timed) for each in roles.guards]
    gaps = {"reward": np.isnan(reward), **gaps, "event": np.isnan(event)}
    outcomes = ["reward", "event"]
    for guard, values in zip(roles.guards, guards, strict=True):
        outcomes.append(role := f"guard {guard.name}")
        gaps[role] = np.isnan(values)
    named = headers | {f"guard {each.name}": each.name for each in roles.guards}
    if "recommendation" in headers:
        gaps["recommendation"] = is_blank(parser, headers["recommendation"]) & ~randomized
    weight = _weights(parser, headers["weight"]) if "weight" in headers else None
    if weight is not None:
        gaps["weight"] = np.isin(np.arange(len(weight)), timed.starts().rows) & ~(weight > 0)
    keep = _complete(parser, episode, [(named.get(role), gap & decides) for role, gap in gaps.items()], decides)
    no_outcome = np.any([gaps.pop(role) for role in outcomes], axis=0) & decides
    otherwise_whole = decides & ~np.any(list(gaps.values()), axis=0)
    order = arrange(table, episode, times.values, keep)
    if roles.gaps == "complete":
        order = arrange(table, episode, times.values, _without_gaps(parser, roles, like, order, episode))
    rows = order.rows
    starts = order.starts()

    labels, control = learn_labels(parser, roles, rows) if like is None else (like.labels, like.control)
    action = encode_actions(parser, headers["action"], rows, labels)
    advice = np.where(randomized[rows], -1, action)
    if "recommendation" in headers:
        advice = encode_actions(parser, headers["recommendation"], rows, labels)
    columns, blocks = _features(parser, roles, like, order)
    if times.comparable and order.lengths.max() > 1:
        note_missed_visits(parser, headers["time"], times.values, order)
    if roles.dropout is None and not lost.any() and has_uneven_endings(action, order.lengths):
        parser.notes.append(UNEVEN_ENDINGS)

    first_times = times.values[starts.rows]
    schema = like or Schema(
        **{**columns, "o0": columns["o0"] or columns["z"], **headers},
        labels=labels,
        first_time=float(first_times[0]) if times.comparable and np.ptp(first_times) == 0 else None,
        visits=times.visits,
        control=control,
        allowed=_allowed_columns(table, roles, labels),
        offered=offered_actions(action, order, len(labels)),
        group=group and str(table.column(group).name),
        group_identical=bool(group_identical),
        value_labels=table.labels_of([name for _, name in roles.pairs()]),
        **roles.settings(**_learned_settings(parser, roles, lost)),
    )
    allowed = read_allowed(parser, schema, order)
    if allowed is not None and (broken := ~allowed[np.arange(len(rows)), action]).any():
        parser.notes.append(
            f"{counted(broken.sum(), 'row')} took an action that is not allowed, first "
            f"{table.place(rows[broken.argmax()])}"
        )
    features = {role: [block.values for block in own] for role, own in blocks.items()}
    weight = None if weight is None else order.per_episode(table, weight, f"the weight {headers['weight']!r}")
    intake = Intake(len(table.frame), (0,) * len(labels))
    if (no_outcome := no_outcome & otherwise_whole).any():
        everyone = arrange(table, episode, times.values, otherwise_whole)
        intake, standing_in = _lost_outcomes(parser, schema, everyone, no_outcome, randomized)
        if standing_in is not None:
            weight = np.multiply.reduceat(standing_in[rows], np.flatnonzero(order.first)) * (
                1 if weight is None else weight
            )
    reward = reward[rows]
    survival = None
    if roles.until is not None:
        design = [*(block for own in features.values() for block in own), advice == np.arange(1, len(labels))[:, None]]
        cases = Followed(reward, event[rows] == 1, np.vstack(design).T, action, randomized[rows], weight)
        reward, survival = _restricted(cases, roles.until, labels)
    return {
        "observation": features.pop("state"),
        **features,
        "action": action,
        "reward": 0.0 - reward if roles.minimize else reward,
        "recommendation": np.where(advice < 0, action, advice),
        "advised": advice >= 0,
        "randomized": randomized[rows],
        "propensity": None if propensity is None else propensity[rows],
        "lengths": order.lengths,
        "truncated": lost[starts.rows],
        "horizon": int(order.lengths.max() + (lost[starts.rows][order.lengths == order.lengths.max()]).all()),
        "timed_out": False,
        "weight": weight,
        "guard": np.column_stack(guards)[rows] if guards else None,
        "intake": intake,
        "group": read_groups(table, group, group_identical, order),
        "allowed": allowed,
        "blank": _blank(blocks) if roles.gaps == "impute" else None,
        "unfamiliar": unfamiliar_steps(blocks["state"] + blocks["z"], order),
        "survival": survival,
        "schema": schema,
        "notes": parser.notes,
        "rows": rows,
    }


def _learned_settings(parser: Parser, roles: Roles, lost: Array) -> dict[str, Any]:
    """What this table shows of its own coding, so that a later one is read alike."""
    found: dict[str, Any] = {}
    if roles.dropout is None and lost.any():
        found["dropout"] = False
    if (event := roles.one("event")) and roles.event_value is None:
        found["event_value"] = implied_event_value(parser, event)
    if (reward := roles.one("reward")) and roles.good is not None:
        others = parser.labelled(reward)[parser.indicator(reward, roles.good) == 0]
        found["bad"] = plain(others.iloc[0]) if len(others) else None
    return found


def _features(
    parser: Parser, roles: Roles, like: Schema | None, order: Order
) -> tuple[dict[str, Any], dict[str, list[Block]]]:
    columns: dict[str, tuple[Column, ...]] = {}
    blocks = {}
    for role in FEATURE_ROLES:
        own = order.starts() if role == "o0" else order
        if like is None:
            columns[role], blocks[role] = learn_features(parser, roles, role, own)
        else:
            columns[role] = getattr(like, role)[: len(roles.columns[role])]
            blocks[role] = encode_features(parser, columns[role], role, own)
        constant = all((block.values == block.values[:, :1]).all() for block in blocks[role])
        if role not in ("state", "o0") and columns[role] and constant:
            kind = "proxy" if role in ("z", "w") else role
            raise ValueError(
                f"the {kind} {columns[role][0].name!r} never varies{_in_rows_kept(parser)}, so it can identify nothing"
            )
    return columns, blocks


def _in_rows_kept(parser: Parser) -> str:
    left_out = [note for note in parser.notes if note.startswith("left out")]
    return f" in the rows kept ({'; '.join(left_out)})" if left_out else ""


def _blank(blocks: dict[str, list[Block]]) -> Array | None:
    own = [block for role, some in blocks.items() if role != "o0" for block in some]
    if not any(block.missing.any() for block in own):
        return None
    return np.vstack([np.broadcast_to(block.missing, block.values.shape) for block in own]).T


def _without_gaps(parser: Parser, roles: Roles, like: Schema | None, order: Order, episode: Array) -> Array:
    """Which of the table's rows belong to episodes with no gap."""
    notes = list(parser.notes)
    blank = _blank(_features(parser, roles, like, order)[1])
    parser.notes[:] = notes
    keep = np.isin(np.arange(len(episode)), order.rows)
    if blank is None:
        return keep
    keep &= ~np.isin(episode, episode[order.rows[blank.any(axis=1)]])
    if not keep.any():
        raise ValueError("every episode has a missing value, so gaps='complete' leaves none: use gaps='impute'")
    parser.notes.append(f"left out {counted(len(order.rows) - keep.sum(), 'row')} of episodes with a missing value")
    return keep


def _rewards(parser: Parser, roles: Roles, headers: dict[str, Any], bad: Any) -> tuple[Array, Array]:
    """The rewards, and for a censored time whether its event was seen."""
    name = headers["reward"]
    if roles.good is not None:
        return parser.indicator(name, roles.good, bad), np.zeros(len(parser.table.frame))
    reward = parser.numbers_or_answers(name, "name its good value with good, ")
    if not np.isin(reward[~np.isnan(reward)], (0, 1)).all():
        note_odd_numbers(parser, name, reward)
    if "event" not in headers:
        return reward, np.zeros(len(reward))
    parser.refuse(parser.table.column(name), reward < 0, "is a negative time")
    return reward, read_events(parser, headers["event"], roles.event_value)


def _guard(parser: Parser, guard: Guard, no_action: Array, left: Array, order: Order) -> Array:
    values = read_outcomes(parser, guard.name, read_guard(parser, guard.name), no_action, left, order).reward
    return values if guard.better == "higher" else 0.0 - values


def _lost_outcomes(
    parser: Parser, schema: Schema, everyone: Order, no_outcome: Array, randomized: Array
) -> tuple[Intake, Array | None]:
    """The counts and, for each of the table's rows, the weight by which it stands in for those with no outcome."""
    rows = everyone.rows
    notes = list(parser.notes)
    places, cells = distinct(parser.labelled(schema.action).iloc[rows])
    action = find_labels(cells, schema.labels)[places]
    lost = no_outcome[rows]
    roles = (role for role in FEATURE_ROLES if role != "o0")
    design = [x.values for role in roles for x in encode_features(parser, getattr(schema, role), role, everyone)]
    if schema.recommendation:
        places = distinct(parser.labelled(schema.recommendation).iloc[rows])[0]
        design.append(places == np.arange(min(places.max(), len(schema.labels)))[:, None])
    parser.notes[:] = notes

    losses = losses_of(lost, np.vstack([*design, randomized[rows]]).T, action)
    counts = [int((lost & (action == each)).sum()) for each in range(len(schema.labels))]
    shares = [
        f"{lost[action == k].mean():.0%} under {listing([x])}"
        for k, x in enumerate(schema.labels)
        if (action == k).any()
    ]
    if losses.weight is not None:
        parser.notes.append(f"the outcome is missing for {', '.join(shares[:10])}, so like rows were weighted up")
    weight = np.ones(len(no_outcome))
    weight[rows] = 1 if losses.weight is None else losses.weight
    return Intake(len(no_outcome), tuple(counts), losses.evenness), None if losses.weight is None else weight


def _restricted(cases: Followed, until: float, labels: tuple[Any, ...]) -> tuple[Array, Array]:
    reward, survival, staying = restricted_times(cases, until)
    rare = staying < RARELY_FOLLOWED
    parts = {"of all the cases": (np.ones(len(rare), dtype=bool), UNFOLLOWED[0])}
    for rows in (each for each in cases.arms() if len(each) >= LEAST_ARM):
        kind = f"of the {'randomised ' * bool(cases.randomized[rows[0]])}cases under {labels[cases.action[rows[0]]]!r}"
        parts[kind] = rows, UNFOLLOWED[1]
    for kind, (rows, most) in parts.items():
        if (share := rare[rows].mean()) > most:
            raise ValueError(
                f"{share:.0%} {kind} are of a kind that is hardly ever still observed at {until:g}, so their survival "
                "up to then is not known: lower until, or leave such cases out"
            )
    return reward, survival


def _allowed_columns(table: Table, roles: Roles, labels: tuple[Any, ...]) -> tuple[tuple[Any, str], ...]:
    places = find_labels([label for label, _ in roles.allowed], labels)
    if (places < 0).any():
        raise ValueError(
            f"allowed names {roles.allowed[places.argmin()][0]!r}, which is not one of the actions {list(labels)}"
        )
    return tuple(
        (labels[place], str(table.column(name).name)) for place, (_, name) in zip(places, roles.allowed, strict=True)
    )


def _marks(parser: Parser, name: str, blank_means: str) -> Array:
    marks = parser.numbers_or_answers(name)
    parser.refuse(parser.table.column(name), ~np.isin(np.nan_to_num(marks), (0, 1)), "must be 1 or 0, or Yes or No")
    if (blanks := int(np.isnan(marks).sum())) and blank_means != "finished":
        parser.notes.append(f"{name!r}: {blanks:,} missing, read as {blank_means}")
    return marks == 1


def _randomisation(parser: Parser, roles: Roles) -> tuple[Array, Array | None]:
    """Which rows are randomised, and their propensities, with NaN where one is not known."""
    table = parser.table
    name = roles.one("propensity")
    chances = None if name is None else parser.numbers(name)
    if isinstance(roles.randomized, str):
        randomized = _marks(parser, roles.randomized, "not randomised")
    elif chances is None or roles.randomized is not None:
        randomized = np.full(len(table.frame), bool(roles.randomized))
    else:
        randomized = ~np.isnan(chances)
        advice = (
            "If so, say it with randomized. An estimated propensity score does not remove confounding: leave it out"
        )
        if randomized.all() and any(roles.columns[role] for role in ("w", "instrument", "mediator")):
            raise ValueError(f"a propensity on every row would mean that every action was drawn at random. {advice}")
        parser.notes.append(f"the rows with a propensity in {name!r} were taken to be drawn at random. {advice}")
    if name is None or chances is None:
        return randomized, None
    impossible = randomized & ((chances <= 0) | (chances > 1))
    parser.refuse(
        table.column(name), impossible, "is not the chance of the action drawn: it must be above 0, and at most 1"
    )
    return randomized, np.where(randomized, chances, np.nan)


def _weights(parser: Parser, name: str) -> Array:
    weight = parser.numbers(name)
    parser.refuse(parser.table.column(name), weight < 0, "is a negative weight")
    return weight


def _complete(parser: Parser, episode: Array, gaps: list[tuple[Any, Array]], decides: Array) -> Array:
    """The decisions of episodes that lack nothing essential. ``gaps`` marks, by column, the rows that do."""
    broken = np.any([gap for _, gap in gaps], axis=0)
    keep = decides & ~np.isin(episode, episode[broken])
    for name, gap in gaps:
        if gap.any():
            first = parser.table.place(gap.argmax())
            parser.notes.append(f"left out {counted(gap.sum(), 'row')} with no {name!r}, first {first}")
    if others := int((decides & ~keep & ~broken).sum()):
        parser.notes.append(f"left out {counted(others, 'more row')} of the same episodes")
    if not keep.any():
        raise ValueError(f"no usable row remains: {'; '.join(parser.notes)}")
    return keep
