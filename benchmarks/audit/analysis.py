"""One analysis as a user would run it, set beside the textbook's and the true gain of the policy that each gave."""

import json
import tempfile
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from click.testing import CliRunner

import agents
import confounded_envs as ce
from agents.agent.base import Agent
from agents.cli import main
from agents.core.errors import NotApplicable
from audit.design import UNADVISED, Setting
from audit.problems import WORDS, Policy, Problem, arguments_of, labels_of, roles_of
from audit.textbook import Textbook, holds

Arguments = dict[str, Any]
Report = dict[str, Any]
ROWS = 2400
TRUE_ROWS = 20_000
TRIED_SIZE = 0.5
LARGEST_SIZE = 2.0
MARGIN = 0.6  # Standard errors past the textbook's critical value, for a power near 70%.
BOUNDED_SIZE = 0.7  # What a bound on confounding takes from an effect.
REFUTATIONS = ("disagree", "goes with", "imply different", "only for compliers", "stated propensity", "show more")


class Result(NamedTuple):
    """``doubt`` is the first caveat, or the refusal. A share is of the gain of the best actions known.

    ``errors`` is the estimated gain in standard errors, which shows a loss of power in far fewer runs than verdicts do.
    """

    holds: bool
    textbook_finds: bool
    textbook_errors: float
    textbook_share: float
    seconds: float
    truth: float = np.nan
    share: float = np.nan
    errors: float = 0.0
    low: float = np.nan
    high: float = np.nan
    covers: bool = False
    trusted: bool = False
    refuted: bool = False
    doubt: str = ""


def sized(setting: Setting, rows: int, seed: int) -> float:
    """The effect at which the textbook has middling power. Two tables that differ only in the effect show its scale."""
    tried = [Problem(setting, size, rows, np.random.default_rng([seed, 1])) for size in (0, TRIED_SIZE)]
    fits = [Textbook(setting, each.table(), setting["effects by case"]) for each in tried]
    without, within = (fit.gain(tried[1].best_actions()) for fit in fits)
    errors = max((within.value - without.value) / within.stderr, 1e-9)
    size = TRIED_SIZE * (fits[1].critical() + MARGIN) / errors + BOUNDED_SIZE * (setting["way"] == "bound")
    return min(size, LARGEST_SIZE)


def analysed(setting: Setting, has_gain: bool, seed: int, rows: int = ROWS, size: float | None = None) -> Result:
    """With no ``size``, the effect is ``sized``. A refused analysis leaves the advice, and so gains nothing."""
    rng = np.random.default_rng(seed)
    size = size or (sized(setting, rows, seed) if has_gain or setting["limit"] == "costs" else 0.0)
    arguments = arguments_of(setting, size)
    table = later = Problem(setting, size * has_gain, rows, rng).table()
    if setting["valued"] == "on a new table":
        later = Problem(setting, size * has_gain, rows, rng).table()
    population = Problem(setting, size * has_gain, TRUE_ROWS if has_gain else rows, rng, is_sampled=False)
    attainable = population.gains(population.best_actions()).mean() or np.nan
    textbook = Textbook(setting, table)
    errors = textbook.errors()
    share = population.gains(population.actions_of(textbook)).mean() / attainable
    rival = partial(Result, holds(setting), errors > textbook.critical(), errors, share)
    is_own = setting["valued"] == "a rule of our own"
    route = _own_rule if is_own else _by_command if setting["command"] else _in_python
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        try:
            estimate = route(setting, arguments, table, later, Path(folder))
        except NotApplicable as error:
            return rival(time.process_time() - start, share=0 / attainable, doubt=f"refused: {error}")
        agent = None if is_own else agents.load(Path(folder, "policy"))
    policy = _proposed(setting) if is_own else _saved(agent, setting)
    gains = population.gains(population.actions_of(policy), 0 if is_own else arguments.get("override_cost", 0))
    truth = gains.mean() - population.head_start(None if is_own else agent.explain().get("best_fixed_regime"))
    error = gains.std() / np.sqrt(len(gains))
    gain = estimate["versus_behavior"]
    caveats = estimate["caveats"]
    below, above = (np.hypot(gain["value"] - gain[end], 1.96 * error) + 1e-9 for end in ("low", "high"))
    return rival(
        seconds=time.process_time() - start,
        truth=truth,
        share=gains.mean() / attainable,
        errors=gain["value"] / gain["stderr"] if gain["stderr"] else 0.0,
        low=gain["low"],
        high=gain["high"],
        covers=-below <= truth - gain["value"] <= above,
        trusted=not caveats,
        refuted=any(words in caveat for words in REFUTATIONS for caveat in caveats),
        doubt=next(iter(caveats), ""),
    )


def _saved(agent: Agent, setting: Setting) -> Policy:
    agent.verdict_ = None  # The estimate is of what the policy would do, whatever the verdict.

    def policy(table: pd.DataFrame) -> np.ndarray:
        labels = agent.predict(table)
        return pd.Index(labels_of(setting)).get_indexer(labels.ravel()).reshape(labels.shape)

    return policy


def _own_actions(is_low: np.ndarray, advice: np.ndarray, setting: Setting) -> np.ndarray:
    """A learned policy seldom overrides where nothing can be gained. This one does, in the cases with a low x2."""
    return np.where(is_low, 1 if setting["way"] in UNADVISED else 0, advice)


def _proposed(setting: Setting) -> Policy:
    def policy(table: pd.DataFrame) -> np.ndarray:
        x2 = table.filter(like="x2").to_numpy()
        is_low = x2 == WORDS[0] if setting["text"] else x2 < 0
        advice = pd.Index(labels_of(setting)).get_indexer(table.advice)
        is_barred = setting["masks"] & (table.filter(like="eligible").to_numpy() == 0)
        return _own_actions(is_low & ~is_barred, advice[:, None], setting)

    return policy


def _own_rule(setting: Setting, arguments: Arguments, table: pd.DataFrame, later: pd.DataFrame, folder: Path) -> Report:
    data = ce.Dataset.from_table(table, **roles_of(setting))
    features = data.schema.features("state")

    def rule(history: ce.History) -> np.ndarray:
        x2 = pd.DataFrame(history.observation, columns=features).filter(regex="^x2(=|$)")
        # The first category has no feature of its own.
        is_low = x2.get(f"x2={WORDS[0]}", 1 - x2.sum(axis=1)) == 1 if setting["text"] else x2.x2 < 0
        is_open = True if history.allowed is None else history.allowed.all(axis=1)
        advice = history.recommendation * (setting["way"] not in UNADVISED)
        return _own_actions(is_low.to_numpy() & is_open, advice, setting)

    return asdict(agents.estimate_value(rule, data, sensitivity=arguments.get("sensitivity")))


def _in_python(
    setting: Setting, arguments: Arguments, table: pd.DataFrame, later: pd.DataFrame, folder: Path
) -> Report:
    data = ce.Dataset.from_table(table, **roles_of(setting))
    agent = agents.SuperAgent(**arguments).fit(data)
    agent.save(folder / "policy")
    if setting["valued"] != "as fitted":
        agent = agents.load(folder / "policy")
        data = ce.Dataset.from_table(table if setting["valued"] == "loaded" else later, like=agent.schema_)
    return asdict(agents.estimate_value(agent, data, common=False))


def _by_command(
    setting: Setting, arguments: Arguments, table: pd.DataFrame, later: pd.DataFrame, folder: Path
) -> Report:
    table.to_csv(log := folder / "log.csv", index=False)
    flags = [_flag(name, value) for name, value in (roles_of(setting) | arguments).items()]
    fit = ["fit", log, *flags, "--out", folder / "policy"]
    if setting["valued"] == "as fitted":
        return _estimate(_superrl(*fit))
    _superrl(*fit, "--no-diagnostics")
    if setting["valued"] == "on a new table":
        later.to_csv(log, index=False)
    return _estimate(_superrl("value", folder / "policy", log))


def _flag(name: str, value: object) -> str:
    if value is True:
        return f"--{name}"
    if isinstance(value, dict):
        value = [f"{key}={each}" for key, each in value.items()]
    return f"--{name.replace('_', '-')}={','.join(value) if isinstance(value, list) else value}"


def _superrl(*arguments: object) -> Report:
    result = CliRunner().invoke(main, [*map(str, arguments), "--json"], catch_exceptions=False)
    if result.exit_code:
        raise NotApplicable(result.stderr.splitlines()[-1])
    return json.loads(result.stdout)


def _estimate(report: Report) -> Report:
    if report["estimate"] is None:
        raise NotApplicable(report["warnings"]["estimate"])
    return report["estimate"]
