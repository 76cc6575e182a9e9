"""One analysis as a user would run it, set beside the true gain of the policy that it saved."""

import json
import tempfile
from dataclasses import asdict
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
from audit.design import Setting
from audit.problems import arguments_of, problem, roles_of

ROWS = 2400
TRUE_ROWS = 20_000
SIZE = 0.8
REFUTATIONS = ("disagree", "goes with", "imply different", "only for compliers", "stated propensity", "show more")


class Result(NamedTuple):
    """``doubt`` is the first caveat, or the refusal."""

    truth: float
    low: float = np.nan
    high: float = np.nan
    covers: bool = False
    trusted: bool = False
    refuted: bool = False
    doubt: str = ""


def analysed(setting: Setting, has_gain: bool, seed: int, rows: int = ROWS) -> Result:
    rng = np.random.default_rng(seed)
    size = SIZE * has_gain
    table, later = (problem(setting, size, rows, rng).table for _ in range(2))
    route = _by_command if setting["command"] else _in_python
    is_own = setting["valued"] == "a rule of our own"
    with tempfile.TemporaryDirectory() as folder:
        try:
            estimate = (_own_rule if is_own else route)(setting, table, later, Path(folder))
        except NotApplicable as error:
            return Result(np.nan, doubt=f"refused: {error}")
        truth, error = _true_gain(None if is_own else agents.load(Path(folder, "policy")), setting, size, rng)
    gain = estimate["versus_behavior"]
    caveats = estimate["caveats"]
    below, above = (np.hypot(gain["value"] - gain[end], 1.96 * error) + 1e-9 for end in ("low", "high"))
    refuted = any(words in caveat for words in REFUTATIONS for caveat in caveats)
    covers = -below <= truth - gain["value"] <= above
    return Result(truth, gain["low"], gain["high"], covers, not caveats, refuted, next(iter(caveats), ""))


def _true_gain(agent: Agent | None, setting: Setting, size: float, rng: np.random.Generator) -> tuple[float, float]:
    """With its standard error. A step does not bear on the next, so an episode's gain is the sum of its steps'."""
    table, means, advice = problem(setting, size, TRUE_ROWS, rng, is_sampled=False)
    if agent is None:
        chosen = _proposed(table.x2.to_numpy(), advice)
    else:
        agent.verdict_ = None  # The estimate is of what the policy would do, whatever the verdict.
        chosen = agent.predict(table.assign(advice=advice)).astype(int)
    each = np.arange(len(table))
    gains = means[each, chosen] - means[each, advice] - getattr(agent, "override_cost", 0) * (chosen != advice)
    return setting["horizon"] * gains.mean(), setting["horizon"] * gains.std() / np.sqrt(len(gains))


def _proposed(x2: np.ndarray, advice: np.ndarray) -> np.ndarray:
    """A learned policy seldom overrides where nothing can be gained. This one does, and is always allowed."""
    return np.where(x2 < 0, 0, advice)


def _own_rule(setting: Setting, table: pd.DataFrame, later: pd.DataFrame, folder: Path) -> dict[str, Any]:
    data = ce.Dataset.from_table(table, **roles_of(setting))
    column = data.schema.features("state").index("x2")
    bound = arguments_of(setting).get("sensitivity")

    def rule(history: ce.History) -> np.ndarray:
        return _proposed(history.observation[:, column], history.recommendation)

    return asdict(agents.estimate_value(rule, data, sensitivity=bound))


def _in_python(setting: Setting, table: pd.DataFrame, later: pd.DataFrame, folder: Path) -> dict[str, Any]:
    data = ce.Dataset.from_table(table, **roles_of(setting))
    agent = agents.SuperAgent(**arguments_of(setting)).fit(data)
    agent.save(folder / "policy")
    if setting["valued"] != "as fitted":
        agent = agents.load(folder / "policy")
        data = ce.Dataset.from_table(table if setting["valued"] == "loaded" else later, like=agent.schema_)
    return asdict(agents.estimate_value(agent, data, common=False))


def _by_command(setting: Setting, table: pd.DataFrame, later: pd.DataFrame, folder: Path) -> dict[str, Any]:
    table.to_csv(log := folder / "log.csv", index=False)
    flags = [_flag(name, value) for name, value in (roles_of(setting) | arguments_of(setting)).items()]
    fit = ["fit", log, *flags, "--out", folder / "policy"]
    if setting["valued"] == "as fitted":
        return _estimate(_superrl(*fit))
    _superrl(*fit, "--no-diagnostics")
    if setting["valued"] == "on a new table":
        later.to_csv(log, index=False)
    return _estimate(_superrl("value", folder / "policy", log))


def _flag(name: str, value: object) -> str:
    if isinstance(value, dict):
        value = [f"{key}={each}" for key, each in value.items()]
    return f"--{name.replace('_', '-')}={','.join(value) if isinstance(value, list) else value}"


def _superrl(*arguments: object) -> dict[str, Any]:
    result = CliRunner().invoke(main, [*map(str, arguments), "--json"], catch_exceptions=False)
    if result.exit_code:
        raise NotApplicable(result.stderr.splitlines()[-1])
    return json.loads(result.stdout)


def _estimate(report: dict[str, Any]) -> dict[str, Any]:
    if report["estimate"] is None:
        raise NotApplicable(report["warnings"]["estimate"])
    return report["estimate"]
