"""A policy's file holds nobody's row."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, clinic, make, read
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.ensemble import BaggingRegressor, HistGradientBoostingRegressor, RandomForestRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.isotonic import IsotonicRegression
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from sklearn.svm import SVR

import agents
import confounded_envs as ce
from agents.core.fingerprints import Fingerprint, episode_hashes
from agents.core.foreign import parts_of
from agents.migrations.policies import migrated
from agents.regression.scaling import Scaling
from agents.regression.sieves.bases import Gaussians
from agents.regression.sieves.projections import AutoProjection, CellMeans, Projected
from confounded_envs.support import read_archive

pytestmark = pytest.mark.filterwarnings("ignore")
SAVED = ROOT / "tests" / "saved"


def log(rows, seed=0):
    """The effect is curved in both columns of the state, so that kernels win."""
    rng = np.random.default_rng(seed)
    u, first, second, z, w, slip, noise = rng.normal(size=(7, rows))
    action = (u + slip > 0) * 1
    reward = u + 4 * action * np.sin(2 * first) * np.cos(2 * second) + 0.1 * noise
    table = {"first": first, "second": second, "z": u + z / 3, "w": u + w / 3, "action": action, "reward": reward}
    return ce.Dataset.from_table(
        pd.DataFrame(table), state=["first", "second"], z=["z"], w=["w"], action="action", reward="reward"
    )


def reopened(agent, folder):
    agent.save(folder / "policy")
    return agents.load(folder / "policy")


def rows_within(model, rows):
    """How many of the rows have two of their numbers side by side in an array, as they are or under any scaling."""
    parts = [part for _, part in parts_of(model)]
    scalings = [(0, 1)]
    for part in parts:
        if isinstance(part, Scaling):
            scalings += zip(part.centre, part.scale, strict=True)
        if isinstance(part, StandardScaler) and hasattr(part, "mean_"):
            scalings += zip(part.mean_, part.scale_, strict=True)
    rows = rows[:, [len(np.unique(column)) == len(rows) for column in rows.T]]
    owners = {}
    for centre, scale in scalings:
        for owner, row in enumerate(((rows - centre) / scale).round(9).tolist()):
            owners |= dict.fromkeys(row, owner)
    found = set()
    for table in (part for part in parts if isinstance(part, np.ndarray) and part.ndim == 2 and part.dtype == float):
        for row in table.round(9).tolist():
            counts = Counter(owners[value] for value in set(row) if value in owners)
            found |= {owner for owner, count in counts.items() if count > 1}
    return len(found)


def rows_of(data):
    return np.column_stack([data.observation, data.z, data.w, data.reward])


@pytest.mark.parametrize(
    "agent",
    [
        agents.ProximalBandit(agents.KernelBridge()),
        agents.ProximalBandit(agents.TabularBridge()),
        agents.ProximalBandit(agents.SieveBridge(), make_pipeline(StandardScaler(), SVR())),
        agents.ProximalHistoryFQI(),
        agents.ProxyAdjustedFQI(),
        agents.NaiveFQI(),
        agents.BehaviorCloning(),
        agents.ConservativeFQI(),
        agents.LatentClassAgent(2, restarts=1),
        agents.SuperAgent(depth=2),
        pytest.param(agents.SuperAgent(regressor=KNeighborsRegressor()), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_no_agent_saves_a_row(agent, tmp_path):
    data = log(450)
    loaded = reopened(agent.fit(data), tmp_path)
    assert rows_within(loaded, rows_of(data)) == 0
    fresh = log(200, seed=1)
    assert np.array_equal(loaded.predict(fresh), agent.predict(fresh))


def test_a_part_that_was_given_already_fitted_is_saved_without_its_rows(tmp_path):
    data = log(100)
    bridge = agents.KernelBridge().fit(data.observation, data.reward, data.observation)
    agent = agents.ProximalBandit(bridge, KNeighborsRegressor().fit(data.observation, data.reward)).fit(data)
    assert rows_within(agent, rows_of(data)) == 100
    assert rows_within(reopened(agent, tmp_path), rows_of(data)) == 0


def test_a_frozen_part_is_not_saved(tmp_path):
    data = log(100)
    frozen = FrozenEstimator(Nystroem(n_components=5).fit(np.hstack([data.observation, data.z])))
    with pytest.raises(ValueError, match="may hold the rows"):
        agents.BehaviorCloning(make_pipeline(frozen, Ridge())).fit(data).save(tmp_path / "policy")


def curve(rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 2))
    mean = np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + X[:, 0]
    return X, mean + 0.3 * rng.normal(size=rows), mean


def fitted(regressor, X, y):
    return Projected.fit(regressor, X, y[:, None], 0, {})


@pytest.mark.parametrize(
    "regressor",
    [
        KNeighborsRegressor(1),
        KNeighborsRegressor(),
        make_pipeline(PCA(), SVR()),
        GaussianProcessRegressor(alpha=0.1, optimizer=None),
        TransformedTargetRegressor(KernelRidge(0.1, kernel="rbf"), transformer=StandardScaler()),
        make_pipeline(
            make_column_transformer((make_pipeline(StandardScaler(), Nystroem(n_components=9)), [1, 0])), Ridge()
        ),
        make_pipeline(make_column_transformer(("passthrough", [0])), IsotonicRegression(out_of_bounds="clip")),
        GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [3, 9]}, cv=2),
        VotingRegressor([("line", Ridge()), ("bag", BaggingRegressor(SVR(), 2))]),
        BaggingRegressor(n_estimators=5),
        PLSRegression(),
    ],
    ids=lambda each: " ".join(repr(each).split())[:60],
)
def test_a_regressor_that_keeps_rows_gives_way_to_one_that_predicts_as_well(regressor):
    X, y, _ = curve(300, 0)
    fresh, _, truth = curve(1000, 1)
    stand_in = fitted(regressor, X, y)
    own = Projected([clone(stand_in.models[0]).fit(X, y)])
    errors = [np.sqrt(np.mean((each.predict(fresh)[:, 0] - truth) ** 2)) for each in (stand_in, own)]
    assert errors[0] < 1.2 * errors[1]
    assert rows_within(stand_in, X) == 0
    assert not np.isin(stand_in.predict(X), y).any()
    assert not np.array_equal(stand_in.predict(X), own.predict(X))


@pytest.mark.parametrize(
    "regressor",
    [LinearRegression(), make_pipeline(SplineTransformer(), Ridge()), HistGradientBoostingRegressor(max_iter=5)],
    ids=lambda each: type(each).__name__,
)
def test_a_regressor_that_keeps_no_rows_is_fitted_as_it_is(regressor):
    X, y, _ = curve(300, 0)
    assert np.array_equal(fitted(regressor, X, y).predict(X)[:, 0], regressor.fit(X, y).predict(X))


def test_a_stand_in_keeps_the_categories_that_a_pipeline_encodes():
    X, y, _ = curve(600, 0)
    X[:, 1] = np.arange(600) % 30
    encoder = make_column_transformer((OneHotEncoder(), [1]), remainder="passthrough")
    stand_in = fitted(make_pipeline(encoder, SVR()), X, y)
    assert np.isin(X[:, 0], stand_in.models[0][-1].support_vectors_.data).sum() <= 2  # The least and the most.
    assert np.corrcoef(stand_in.predict(X)[:, 0], y)[0, 1] > 0.8


def test_a_forest_has_five_rows_in_each_leaf():
    X, y, _ = curve(300, 0)
    expected = RandomForestRegressor(3, min_samples_leaf=5, random_state=0).fit(X, y).predict(X)
    assert np.array_equal(fitted(RandomForestRegressor(3), X, y).predict(X)[:, 0], expected)


@pytest.mark.parametrize("skewed", [False, True])
def test_synthetic_landmarks_fit_as_well_as_rows(skewed):
    X, y, mean = curve(3000, 0)
    X = np.column_stack([np.exp(X[:, 0] / 2), X[:, 1]]) if skewed else X
    features = [make_kernel(X, 60)(X) for make_kernel in (Gaussians.fit, Gaussians.on_rows)]
    synthetic, real = (np.std(Ridge(0.01).fit(each, y).predict(each) - mean) for each in features)
    assert synthetic < 1.05 * real


@pytest.mark.parametrize("projection", [CellMeans(), AutoProjection()], ids=str)
def test_a_cell_of_few_rows_is_not_kept(projection):
    X = np.vstack([np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (400, 1)), [[7, 3]]])
    projection.fit(X, (X[:, 0] != X[:, 1]) * 1.0)
    assert projection.predict(X[:4]) == pytest.approx([0, 1, 1, 0], abs=0.01)
    assert len(projection.cells_ if hasattr(projection, "cells_") else projection.basis_.parts[0].cells) == 4


def test_the_planner_keeps_no_observation_that_one_row_showed(tmp_path):
    data = ce.collect(make("TabularPOMDP"), 500, 0)
    observation = data.observation.copy()
    observation[3] = 17
    data = data.replace(observation=observation)
    loaded = reopened(agents.OperatorPlanner().fit(data), tmp_path)
    assert 17 not in loaded.signals_
    assert loaded.predict(data)[3] == data.recommendation[3]


def test_a_fingerprint_notices_a_part_of_its_log_and_no_other_log():
    whole = log(12_000)
    seen = Fingerprint.of(whole.select(np.arange(2000)))
    for start, stop in [(0, 2000), (0, 25), (1850, 2850), (0, 12_000)]:
        assert seen.overlaps(part := whole.select(np.arange(start, stop)))
        assert not seen.has_other_rewards(part)
    for size in (5, 50, 500, 10_000):
        assert not any(seen.overlaps(whole.select(np.arange(size) + k)) for k in range(2000, 12_001 - size, 500))


def test_a_fingerprint_notices_other_rewards():
    data = log(1000)
    data = data.replace(reward=(data.reward > 0) * 1.0)
    other = data.replace(reward=np.where(np.arange(1000) % 3, data.reward, 1 - data.reward))
    assert Fingerprint.of(data).has_other_rewards(other)
    assert Fingerprint.of(data).has_other_rewards(other.select(np.arange(700)))


def test_episodes_that_repeat_by_chance_are_no_overlap():
    first, second = (log(2000, seed) for seed in (0, 1))
    first, second = (
        data.replace(**{name: getattr(data, name).round() for name in ("observation", "z", "w", "reward")})
        for data in (first, second)
    )
    assert np.isin(episode_hashes(first), episode_hashes(second)).mean() > 0.3
    assert not Fingerprint.of(first).overlaps(second)


def test_a_fingerprint_confirms_nobody_and_takes_a_few_bytes_a_row():
    data = log(2000)
    seen = Fingerprint.of(data)
    assert not any(seen.overlaps(data.select([row])) for row in range(50))
    assert seen.episodes.nbytes + seen.cases.nbytes < 2 * len(data)


@pytest.mark.parametrize("name", ["v1/super", "v2/adjusted", "v3/afterstates", "v3/regressor", "v4/kernel", "v4/bold"])
def test_an_earlier_file_loses_its_rows_and_hashes_when_it_is_saved_again(name, tmp_path):
    path = SAVED / f"{name}.policy"
    expected = json.loads((path.parent / "actions.json").read_text())[path.stem]
    before = read_archive(path, "policy", 99)
    again = reopened(agents.load(path), tmp_path)
    assert again.predict(ce.Dataset.load(path.parent / expected["data"])).tolist() == expected["actions"]
    assert f'"total": {again.fingerprint_.total}' in json.dumps(before.content)
    after = read_archive(tmp_path / "policy", "policy", 99).arrays.values()
    assert not any(array.dtype == np.uint64 for array in after)
    old, new = (
        [x.landmarks for _, x in parts_of(each) if isinstance(x, Gaussians)] for each in (agents.load(path), again)
    )
    assert old
    assert not any(np.isin(mine[mine != 0], theirs).any() for mine in new for theirs in old)


def test_an_earlier_file_still_notices_its_log():
    seen = Fingerprint.of(whole := log(2000))
    hashes, first = np.unique(episode_hashes(whole), return_index=True)
    stored = {"total": seen.total, "smallest": hashes[:256], "cases": episode_hashes(whole, False)[first[:256]]}
    earlier = migrated("Fingerprint", stored)
    assert earlier.is_of(whole)
    assert earlier.overlaps(whole.select(np.arange(500)))
    assert not earlier.has_other_rewards(whole.select(np.arange(1500)))
    assert earlier.has_other_rewards(whole.replace(reward=-whole.reward))
    assert not earlier.overlaps(log(2000, seed=1))


def test_a_plan_over_several_steps_saves_no_row(tmp_path):
    data = ce.collect(make("POMDP", horizon=4), 400, 0)
    loaded = reopened(agents.SuperAgent().fit(data), tmp_path)
    assert any(isinstance(part, Gaussians) for _, part in parts_of(loaded))
    assert rows_within(loaded, rows_of(data)) == 0


@pytest.mark.parametrize("name", ["neighbours", "neighbours_plan", "neighbour_projection"])
def test_an_earlier_file_that_acts_on_its_rows_is_not_saved_again(name, tmp_path):
    with pytest.raises(ValueError, match=r"KNeighborsRegressor cannot act without training rows.*fit the agent again"):
        agents.load(SAVED / "v4" / f"{name}.policy").save(tmp_path / "policy")
    assert not list(tmp_path.iterdir())


def test_a_bound_saves_no_outcome(tmp_path):
    rng = np.random.default_rng(0)
    state, action = rng.integers(2, size=(2, 700))
    data = ce.Dataset(state, action, rng.normal(size=700) + 4 * action * (2 * state - 1))
    agent = agents.SuperAgent(sensitivity=1.5).fit(data)
    assert np.array_equal(reopened(agent, tmp_path).predict(data), agent.predict(data))
    arrays = read_archive(tmp_path / "policy", "policy", 99).arrays.values()
    assert not any(np.isin(data.reward, array).any() for array in arrays)


def test_counts_save_no_state_that_one_person_had(tmp_path):
    data = ce.collect(make("Maze", states=6, horizon=4, discrete_proxies=True), 300, seed=0)
    data = data.replace(observation=np.where(data.episode == 7, 4321.0, data.observation[:, 0]))
    agent = agents.SuperAgent().fit(data)
    agent.save(tmp_path / "policy")
    assert agent.explain()["candidates"][0]["name"] == "latent counts"
    assert not (agent.decision_.rule.model.states_of(agent.decision_.encoding(data.observation[[28]])) < 7).any()


def test_a_column_of_names_is_refused():
    table = clinic(150).assign(ward=[f"patient {number}" for number in range(150)])
    with pytest.raises(ValueError, match="as a name or an id has"):
        read(table)
