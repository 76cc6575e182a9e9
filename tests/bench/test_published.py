"""What the package ships: the admission of problems, and the stored runs."""

from dataclasses import fields

import gymnasium as gym
import numpy as np
import pytest

import confounded_envs as ce
from agents.bench.cells.fingerprint import fingerprint_of, same_log
from agents.bench.cells.logs import log_for
from agents.bench.config import expand, load_config
from agents.bench.jobs import simulate
from agents.bench.report import stored_table
from agents.bench.stored import stored_facts, stored_runs_for
from confounded_envs.envs.dials import Dials

PUBLISHED = ("blessing", "realism", "wide", "estimators")


def runs_of(suite, quick=False):
    return expand(load_config(suite), {"anyone": "FollowRecommendation"}, quick, None, ["anyone"])


def share(references, name):
    expert, best = references["expert"]["value"], references["super_policy"]["value"]
    return (references[name]["value"] - expert) / (best - expert)


def test_blessing_needs_the_advice_and_memory():
    problems = {(run.env, run.parameters["problem"]): run for run in runs_of("blessing")}
    assert len(problems) >= 60 and len(runs_of("blessing")) == 2 * len(problems)
    assert min(number for _, number in problems) >= 1000
    references = {key: stored_facts("references", run) for key, run in problems.items()}
    assert max(share(each, "without_advice") for each in references.values()) <= 0.5
    sequential = [each for (env, _), each in references.items() if "Clinic" not in env]
    assert np.median([share(each, "without_memory") for each in sequential]) <= 0.6


def test_realism_has_every_dial_and_little_to_gain_only_where_it_says_so():
    runs = runs_of("realism")
    assert len(runs) == 40 and min(run.parameters["problem"] for run in runs) >= 1000
    assert {name for run in runs for name in run.parameters} >= {each.name for each in fields(Dials)}
    assert sorted(run.family for run in runs_of("realism", quick=True)) == sorted({run.family for run in runs})
    problems = stored_table("realism").drop_duplicates(["env", "parameters"])
    within_reach = problems.possible_gain / problems.share_unit
    is_little = problems.family == "little to gain"
    assert within_reach[is_little].max() < 0.6 and within_reach[~is_little].min() > 0.9


@pytest.mark.parametrize("family", ["Clinic", pytest.param("Trading", marks=pytest.mark.slow)])
def test_stored_references_are_those_of_todays_environments(family):
    run = next(run for run in runs_of("blessing") if family in run.env)
    today = ce.reference_values(gym.make(run.env, **run.parameters))
    for name, stored in stored_facts("references", run).items():
        assert getattr(today, name).value == pytest.approx(stored["value"], abs=1e-5 + 2 * stored["stderr"])


@pytest.mark.parametrize("suite", PUBLISHED)
def test_every_run_of_a_suite_is_stored_with_its_provenance(suite):
    records = stored_runs_for(suite).records
    planned = {run.key for quick in (False, True) for run in expand(load_config(suite), {}, quick, None)}
    assert {record.run.key for record in records} == planned
    for record in records:
        assert record.command.startswith(f"superrl bench {suite}") and "numpy" in record.versions
        assert record.log or record.status != "ok"


def smallest_of_each_family(records):
    by_size = sorted(records, key=lambda record: -record.run.size)
    return {record.run.env: record for record in by_size if record.status == "ok"}.values()


@pytest.mark.parametrize("suite", [pytest.param("wide", marks=pytest.mark.slow), "blessing", "realism", "estimators"])
def test_todays_logs_have_the_stored_fingerprints(suite):
    for record in smallest_of_each_family(stored_runs_for(suite).records):
        assert same_log(record.log, fingerprint_of(log_for(record.run))), record.run.env


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
def test_the_stored_default_is_todays():
    """When this fails, the default has changed: publish its runs again."""
    own = [record for record in stored_runs_for("blessing").records if record.run.agent == "SuperAgent"]
    for record in smallest_of_each_family(each for each in own if each.run.env[10:-3] in ("Maze", "Clinic")):
        assert simulate(record.run)().value == pytest.approx(record.result["value"], abs=record.result["stderr"])


@pytest.mark.parametrize("suite", PUBLISHED)
def test_each_suites_stored_runs_are_printed(suite, superrl):
    name = next(iter(load_config(suite)["agents"]))
    assert name in superrl("bench", suite, "--stored", "--only", name).stdout
