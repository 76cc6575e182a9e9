"""``superrl envs``, ``collect`` and ``evaluate``."""

from __future__ import annotations

import dataclasses
import inspect
import json
from pathlib import Path
from typing import TypedDict

import click
import gymnasium as gym
import numpy as np

import confounded_envs as ce
from agents.baselines.fixed import FollowRecommendation
from agents.cli.outputs import check_outputs
from agents.cli.shared import json_option, seed_option, show
from agents.loading import load
from agents.reports.pages import Table
from confounded_envs.envs.dials import Dials
from confounded_envs.support import suggest
from confounded_envs.support.arguments import signature_of
from confounded_envs.tables.write_file import SUFFIXES, write_table

set_option = click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="An environment's argument.")


class _Description(TypedDict):
    """What ``superrl envs --json`` gives for each environment."""

    id: str
    actions: int
    horizon: int | None
    assumptions: dict[str, bool | None]
    values: dict[str, float | None]
    arguments: dict[str, object]
    manual: str | None


def _make(env_id: str, settings: tuple[str, ...]) -> gym.Env[object, object]:
    if ":" not in env_id and env_id not in gym.registry:
        raise ValueError(f"unknown environment {env_id!r}; {suggest(env_id, ce.ENV_IDS)}")
    arguments = {}
    for setting in settings:
        name, _, value = setting.partition("=")
        try:
            arguments[name] = json.loads(value)
        except ValueError as error:
            raise ValueError(
                f"--set takes NAME=VALUE with a number or JSON, such as horizon=5, not {setting!r}"
            ) from error
    try:
        return gym.make(env_id, **arguments)
    except TypeError as error:
        raise ValueError(str(error).split(" was raised from")[0]) from error


def _manual(task: object) -> str | None:
    if isinstance(task, Dials):
        return f"{inspect.getdoc(task)}\n\n## Dials\n{inspect.getdoc(Dials)}"
    return inspect.getdoc(task)


def _describe(env_id: str, env: gym.Env[object, object]) -> _Description:
    if not isinstance(env.action_space, gym.spaces.Discrete):
        raise ValueError(f"{env_id} has the actions {env.action_space}, and not a Discrete space")
    task = getattr(env.unwrapped, "model", env.unwrapped)
    if dataclasses.is_dataclass(task):
        arguments = {field.name: getattr(task, field.name) for field in dataclasses.fields(task)}
    else:
        defaults = signature_of(type(task)).parameters.values()
        arguments = {each.name: each.default for each in defaults if each.default is not each.empty}
        arguments |= env.spec.kwargs if env.spec else {}
    values: dict[str, float | None] = {}
    for name, solve in (("behavior", ce.behavior_value), ("super", ce.optimal_value), ("oracle", ce.oracle_value)):
        try:
            values[name] = solve(env)
        except ce.NoExactValue:
            values[name] = None
    return {
        "id": env_id,
        "actions": int(env.action_space.n),
        "horizon": getattr(env.unwrapped, "horizon", None),
        "assumptions": ce.assumptions(env),
        "values": values,
        "arguments": {name: np.asarray(value).tolist() for name, value in arguments.items() if name != "render_mode"},
        "manual": _manual(task),
    }


@click.command()
@click.argument("env_id", required=False)
@set_option
@json_option
def envs(env_id: str | None, settings: tuple[str, ...], as_json: bool) -> None:
    """List the environments, their exact values and the assumptions that hold; or show one's manual."""
    found = [_describe(name, _make(name, settings)) for name in ([env_id] if env_id else ce.ENV_IDS)]
    answers = {True: "yes", False: "no", None: "?"}
    rows = [
        [
            *map(str, (each["id"], each["actions"], each["horizon"])),
            *(answers[holds] for holds in each["assumptions"].values()),
            *("?" if value is None else f"{value:.3f}" for value in each["values"].values()),
        ]
        for each in found
    ]
    text = Table(["id", "actions", "horizon", *found[0]["assumptions"], *found[0]["values"]], rows).to_text()
    show(as_json, found, f"{found[0]['manual']}\n\n{text}" if env_id else text)


@click.command()
@click.argument("env_id")
@click.option("--episodes", type=int, default=2000, show_default=True)
@click.option(
    "--out", required=True, help="A saved Dataset, or a table if it ends in .csv, .parquet, .xlsx or the like."
)
@click.option("--keep-hidden", is_flag=True, help="Also store U.")
@click.option("--randomize", type=float, default=0.0, help="The chance that an action is drawn at random instead.")
@set_option
@seed_option
@json_option
def collect(
    env_id: str,
    episodes: int,
    out: str,
    keep_hidden: bool,
    randomize: float,
    settings: tuple[str, ...],
    seed: int,
    as_json: bool,
) -> None:
    """Log episodes of the behavior agent."""
    check_outputs([out], [])
    data = ce.collect(_make(env_id, settings), episodes, seed, keep_hidden=keep_hidden, randomize=randomize)
    if Path(out).suffix.lower() in SUFFIXES:
        write_table(data.to_frame(), out)
    else:
        data.save(out)
    show(as_json, {"out": out, "episodes": len(data), "steps": len(data.action)}, f"wrote {data} to {out}")


@click.command()
@click.argument("policy")
@click.argument("env_id")
@click.option("--episodes", type=int, default=10_000, show_default=True)
@set_option
@seed_option
@json_option
def evaluate(policy: str, env_id: str, episodes: int, settings: tuple[str, ...], seed: int, as_json: bool) -> None:
    """Roll out a saved POLICY, or the word "behavior", and measure its regret."""
    agent = FollowRecommendation() if policy == "behavior" and not Path(policy).exists() else load(policy)
    score = ce.evaluate(agent, _make(env_id, settings), episodes, seed)
    figures = {name: value for name, value in vars(score).items() if name != "returns"}
    shown = {name: f"{x:.4f}" if isinstance(x, float) else x or "unknown" for name, x in figures.items()}
    show(as_json, figures, "\n".join(f"{name.replace('_', ' '):<16}{value}" for name, value in shown.items()))
