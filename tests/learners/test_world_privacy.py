"""A saved world holds nobody's row, and its episodes still start as the logged ones did."""

import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import agents
import confounded_envs as ce
from agents.encoding.encoding import Encoding
from agents.encoding.variables import find_variables
from agents.models.world.coding import Coder
from agents.models.world.population import Population, bounds_of


def fitted(X, coded=(), person=None, weight=None):
    person = np.arange(len(X)) if person is None else person
    return Population.fit(X, find_variables(X, coded), person, np.ones(len(X)) if weight is None else weight)


def drawn(population, count=20_000):
    return population.draw(np.random.default_rng(1), np.zeros((count, population.encoding.width)))


def numbers_in(path):
    with np.load(path) as file:
        return np.concatenate([file[name].ravel() for name in file if file[name].dtype.kind == "f"])


def test_draws_keep_categories_flags_point_masses_bounds_and_dependence():
    rng = np.random.default_rng(0)
    count = 1000
    ward = rng.choice([3, 7, 20], count, p=[0.5, 0.3, 0.2])
    smokes = rng.random(count) < 0.3
    packs = smokes * rng.lognormal(size=count)
    height = rng.normal(size=count) + 2 * (ward == 7)
    weight = height + 0.5 * rng.normal(size=count)
    blood = np.eye(3)[rng.integers(3, size=count)]
    X = np.column_stack([ward, smokes, packs, height, weight, rng.integers(20, 90, count), blood])
    new = drawn(fitted(X, coded=[True] + [False] * 8))

    assert set(new[:, 0]) == {3, 7, 20} and set(new[:, 1]) == {0, 1} and (new[:, 6:].sum(axis=1) == 1).all()
    assert ((new[:, 2] > 0) == new[:, 1]).all() and (new[:, 5] % 1 == 0).all()
    assert (new >= X.min(axis=0)).all() and (new <= X.max(axis=0)).all()
    assert stats.ks_2samp(new, X).statistic.max() < 0.04
    assert np.corrcoef(new.T) == pytest.approx(np.corrcoef(X.T), abs=0.06)
    assert new[new[:, 0] == 7, 3].mean() == pytest.approx(2, abs=0.15)


def test_draws_keep_a_dependence_that_no_line_shows():
    x = np.random.default_rng(0).uniform(-1, 1, 1000)
    new = drawn(fitted(np.column_stack([x, x**2])))
    assert np.corrcoef(new[:, 0] ** 2, new[:, 1])[0, 1] > 0.95


def test_draws_follow_the_weights():
    """Under weights of exp(x), a standard normal x has a mean of 1."""
    X = np.random.default_rng(0).normal(size=(4000, 2))
    assert drawn(fitted(X, weight=np.exp(X[:, 0]))).mean(axis=0) == pytest.approx([1, 0], abs=0.1)


@pytest.mark.parametrize(("people", "visits"), [(10, 1), (150, 1), (12, 100), (60, 30)])
def test_nobodys_value_is_kept_however_often_they_came(people, visits):
    own = np.random.default_rng(0).lognormal(size=(people, 3))
    person = np.repeat(np.arange(people), visits)
    population = fitted(own[person], person=person)
    kept = np.concatenate([population.low, population.high, *bounds_of(own[person], person)])
    assert not np.isclose(kept[:, None], own.ravel(), rtol=1e-9).any()
    assert population.cell_chances.min() * people >= min(people, 20) - 1e-6


def test_a_few_large_groups_keep_their_spread():
    X = np.random.default_rng(0).normal(size=(2000, 1))
    assert drawn(fitted(X, person=np.arange(2000) % 10)).std() == pytest.approx(1, abs=0.05)


def test_a_skewed_column_is_read_as_its_normal_score_by_knots_that_are_nobodys():
    normal = np.random.default_rng(0).normal(size=(2000, 1))
    X = np.exp(normal)
    coder = Coder.fit(X, Encoding(1, find_variables(X)), np.arange(2000))
    assert np.abs(coder(X) - normal).mean() < 0.05
    assert not np.isin(X, [*coder.encoding.numbers[0].knots, *coder.low, *coder.high]).any()


def test_a_rare_level_is_not_tied_to_its_owners_other_values():
    """One person has each of 200 postcodes, and the first half have an allergy."""
    postcode = np.arange(200)
    new = drawn(fitted(np.column_stack([postcode, postcode < 100]) * 1.0, coded=[True, False]))
    assert new[new[:, 0] < 100, 1].mean() == pytest.approx(0.5, abs=0.02)


def test_a_bound_that_many_reach_is_kept_exactly():
    X = np.random.default_rng(0).normal(size=(200, 1)).clip(-0.1, 0.7)
    assert np.ravel(bounds_of(X, np.arange(200))).tolist() == [-0.1, 0.7]


def test_an_earlier_file_gives_an_environment_and_drops_its_rows_when_saved_again(tmp_path):
    folder = ROOT / "tests" / "saved" / "v4"
    with np.load(folder / "world.policy") as file:
        (rows,) = (file[name] for name in file if file[name].shape == (2000, 2))
    agents.load(folder / "world.policy").save(tmp_path / "again")
    between_extremes = np.unique(rows[:, 1])[1:-1]  # The agent knows the range that it was trained on.
    assert not np.isin(between_extremes, numbers_in(tmp_path / "again")).any()

    simulated = ce.collect(agents.load(tmp_path / "again").environment(), 2000, seed=0)
    assert simulated.observation.mean(axis=0) == pytest.approx(rows.mean(axis=0), abs=0.1)
    assert simulated.observation.std(axis=0) == pytest.approx(rows.std(axis=0), abs=0.1)
    # The expert of its ward earns 0.62 a step, or 0.5 with the third drug, which it gives in a fifteenth of the steps.
    assert simulated.reward.mean() == pytest.approx(0.62 - 0.12 / 15, abs=0.04)


@settings(max_examples=100)
@given(st.integers(0, 10_000), st.integers(20, 2500), st.integers(0, 3), st.floats(0.5, 3.5))
def test_first_states_stay_within_columns_that_are_rounded_and_bounded(seed, people, digits, bound):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=people).clip(-bound, bound).round(digits), rng.poisson(bound, people)])
    draws = drawn(fitted(X, [False, False]), 200)
    assert (X.min(axis=0) <= draws).all() and (draws <= X.max(axis=0)).all()
