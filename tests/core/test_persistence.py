import json
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import sklearn.utils
import skops.io
from helpers import ROOT, make, no_warnings
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVR

import agents
import confounded_envs as ce
from agents.core import foreign
from agents.core.saving import SAVED_CLASSES
from agents.migrations.names import CLASSES
from agents.regression import boosting
from agents.regression.boosting import BoostedTrees
from confounded_envs.support import read_archive, write_archive

pytestmark = pytest.mark.filterwarnings("ignore")
SAVED = ROOT / "tests" / "saved"
REGRESSORS = [
    RandomForestRegressor(3),
    HistGradientBoostingRegressor(max_iter=3),
    KNeighborsRegressor(),
    MLPRegressor(hidden_layer_sizes=(4,), max_iter=5),
    make_pipeline(StandardScaler(), SVR()),
]


@pytest.mark.parametrize(
    ("name", "agent"),
    [
        ("POMDP", agents.SuperAgent()),
        ("Investment", agents.SuperAgent(confidence=0.9)),
        ("Investment", agents.NaiveFQI()),
        ("NonlinearBandit", agents.BehaviorCloning()),
        ("TabularPOMDP", agents.SuperAgent()),
        ("TabularPOMDP", agents.ProximalHistoryFQI()),
        ("Toy", agents.LatentClassAgent()),
        ("Toy", agents.RandomPolicy()),
        ("Toy", agents.FollowRecommendation()),
        *(("ContinuousBandit", agents.ProximalBandit(agents.KernelBridge(10), each)) for each in REGRESSORS),
    ],
    ids=str,
)
def test_round_trip(name, agent, tmp_path):
    data = ce.collect(make(name), 200, 0)
    agent.fit(data).save(tmp_path / "policy")
    loaded = agents.load(tmp_path / "policy")
    assert repr(loaded) == repr(agent)
    assert np.array_equal(loaded.predict(data), agent.predict(data))


def double(x):
    return 2 * x


def test_code_is_neither_saved_nor_loaded(tmp_path):
    agent = agents.ProximalBandit(projection=make_pipeline(FunctionTransformer(double), LinearRegression()))
    with pytest.raises(ValueError, match="would run code"):
        agent.fit(ce.collect(make("Toy"), 100, 0)).save(tmp_path / "policy")
    assert not list(tmp_path.iterdir())
    write_archive(tmp_path / "policy", "policy", 1, {"class": "Popen", "state": {"dict": {}}}, {})
    with pytest.raises(ValueError, match="names something unknown"):
        agents.load(tmp_path / "policy")


def test_the_released_files_cover_every_saved_class():
    headers = "".join(json.dumps(read_archive(path, "policy", 99).content) for path in SAVED.glob("v*/*.policy"))
    covered = {CLASSES.get(name, name) for name in re.findall(r'"class": "(\w+)"', headers)}
    opened = [agents.load(path) for path in SAVED.glob("v*/*.policy")]  # A migration builds some classes anew.
    covered |= {type(part).__name__ for _, part in foreign.parts_of(opened)}
    assert sorted(set(SAVED_CLASSES) - covered) == []


def test_only_listed_names_are_trusted_whatever_a_trusted_module_imports():
    content = skops.io.dumps(FunctionTransformer(sklearn.utils.check_random_state))
    with pytest.raises(ValueError, match="check_random_state"):
        foreign.loaded(content)


@pytest.mark.parametrize("part", ["children_left", "feature"])
def test_a_tree_that_points_outside_itself_is_refused(part):
    forest = RandomForestRegressor(2, max_depth=2).fit(np.arange(20.0)[:, None], np.arange(20.0))
    getattr(forest.estimators_[1].tree_, part)[0] = 2**40
    with pytest.raises(ValueError, match="points outside itself"):
        foreign.loaded(foreign.dumped(forest))


def test_a_boosted_tree_that_points_outside_itself_is_refused():
    x = np.arange(200.0)[:, None]
    trees = BoostedTrees.cross_fit(x, x[:, 0], np.ones(200), np.arange(200) % 2)[0]
    damaged = [re.sub(r"left_child=-?\d+", "left_child=99999", text) for text in trees.models]
    with pytest.raises(ValueError, match="points outside itself"):
        replace(trees, models=damaged).predict(x)


def test_a_regressor_that_cannot_be_saved_is_said_to_be_so_before_the_fit():
    agent = agents.SuperAgent(regressor=make_pipeline(FunctionTransformer(double), LinearRegression()))
    with no_warnings(), pytest.raises(ce.DataWarning, match="not saved"):
        agent.fit(ce.collect(make("Toy"), 100, 0))
    assert not hasattr(agent, "decision_")


def test_without_openmp_the_error_names_the_remedy(monkeypatch):
    def failing(name):
        raise OSError("libgomp.so.1: cannot open shared object file")

    monkeypatch.setattr(boosting, "importlib", SimpleNamespace(import_module=failing))
    with pytest.raises(ImportError, match="libgomp1"):
        BoostedTrees.cross_fit(np.zeros((4, 1)), np.zeros(4), np.ones(4), np.arange(4) % 2)
