"""Reference values, and the planner behind those that are only the best known."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from planned_policy import PlannedPolicy
from scipy import stats

import confounded_envs as ce
from confounded_envs.envs.trading import CARRY, LAST_RETURN
from confounded_envs.oracles.maze import MazeSolver
from confounded_envs.oracles.policy_iteration import LookaheadPolicy, best_known_plan
from confounded_envs.oracles.viewpoints import SeesU, WholeHistory, WithoutAdvice, WithoutMemory

FAMILIES = ["ConfoundedTrading-v0", "ConfoundedDriving-v0", "ConfoundedStimulation-v0"]
INVENTORY = "ConfoundedInventory-v0"
LENDING = "ConfoundedLending-v0"
EVERY_DIAL = {"w_to_reward": 1, "w_to_state": 1, "w_offset": 1, "z_offset": 2, "style": 1, "memory": 1}
EVERY_DIAL |= {"delayed_effect": 0.3, "delay": 2, "heavy_losses": 3}
GRID = np.linspace(-5, 5, 161)


def market(**arguments):
    plain = {"horizon": 6, "factors": 1, "persistence": 0.9, "impact": 0, "early_end": False, "z_noise": 2}
    return gym.make("ConfoundedTrading-v0", **{**plain, **arguments}).unwrapped.model


def normal_on_grid(mean, sd):
    density = stats.norm.pdf(GRID, np.asarray(mean)[..., None], sd)
    return density / density.sum(axis=-1, keepdims=True)


def value_by_dynamic_programming(model, first_sd, innovation_sds):
    """The best value, when the drift's known mean starts normal and then moves as a normal autoregression.

    The state is (position, mean, spread), each on a grid. The carry is fresh, so it is averaged within a step.
    """
    positions = np.array([-1.0, 0.0, 1.0])
    spreads = carries = np.linspace(-4, 4, 25)
    standard = stats.norm.pdf(spreads) / stats.norm.pdf(spreads).sum()
    spread_moves = stats.norm.pdf(spreads, 0.6 * spreads[:, None], 0.8)
    spread_moves /= spread_moves.sum(axis=1, keepdims=True)
    wanted, held, mean, spread, carry = np.ix_(positions, positions, GRID, spreads, carries)
    edge, _, _, _, _, carry_slope, margin = model.market
    reward = edge * (wanted * (mean + carry_slope * carry) - margin * abs(wanted))
    reward = reward - model.fee * np.exp(0.6 * spread) * abs(wanted - held)
    value = np.zeros((3, len(GRID), len(spreads)))
    for sd in reversed(innovation_sds):
        moves = normal_on_grid(model.persistence * GRID - 0.05 * model.impact * positions[:, None], sd)
        onward = moves @ value @ spread_moves.T
        value = (reward + onward[:, None, :, :, None]).max(axis=0) @ standard
    return normal_on_grid(0, first_sd) @ value[1] @ standard


def assert_reaches(returns, exact):
    """No policy passes the optimum, and this one is within 2% of it."""
    noise = 3 * stats.sem(returns)
    assert 0.98 * exact - noise < returns.mean() < exact + noise
    assert noise < 0.04 * exact


def test_the_planned_oracle_reaches_the_exact_one_where_greed_loses():
    model = market(fee=0.25, impact=1)
    exact = value_by_dynamic_programming(model, 1, [np.sqrt(1 - 0.9**2)] * 6)
    greedy = 6 * value_by_dynamic_programming(model, 1, [1])
    assert abs(greedy - exact) > 0.1 * exact
    assert_reaches(best_known_plan(SeesU(model)).returns(1, 30_000), exact)


def test_the_plan_without_advice_reaches_the_exact_one_of_kalmans_filter():
    model = market(fee=0.1)
    variance = 1 / (1 + 1 / 2**2)
    first_sd = np.sqrt(1 - variance)
    innovation_sds = []
    for _ in range(6):
        predicted = 0.9**2 / (1 / variance + model.market.edge**2) + 1 - 0.9**2
        following = 1 / (1 / predicted + 1 / 2**2)
        innovation_sds.append(np.sqrt(0.9**2 * variance + 1 - 0.9**2 - following))
        variance = following
    exact = value_by_dynamic_programming(model, first_sd, innovation_sds)
    assert_reaches(best_known_plan(WithoutAdvice(model)).returns(1, 100_000), exact)


@pytest.mark.parametrize("reaction", [0, 0.6])
def test_the_planned_super_policy_matches_bayes_rule_on_a_grid(reaction):
    """With no fee, actions leave the market alone. The best policy is then greedy in the exact posterior."""
    model = market(fee=0, skill=1, z_noise=5, horizon=8, reaction=reaction)
    edge, _, _, _, _, carry_slope, margin = model.market
    moves = normal_on_grid(0.9 * GRID, np.sqrt(1 - 0.9**2))
    belief = normal_on_grid(np.zeros(2000), 1)
    planned = best = 0
    for now, _, action in best_known_plan(WholeHistory(model)).play(np.random.default_rng(1), 2000):
        if now.t[0]:
            belief = (belief * stats.norm.pdf(now.observation[:, [LAST_RETURN]], edge * GRID)) @ moves
        advice = model.advice_chances(now.observation, GRID[:, None] + np.zeros(2000), now.fallback)
        belief *= advice[now.recommendation, :, np.arange(2000)] * stats.norm.pdf(now.Z, GRID, 5)
        belief /= belief.sum(axis=1, keepdims=True)
        drift = belief @ GRID + carry_slope * now.observation[:, CARRY]
        best += np.maximum(abs(drift) - margin, 0).mean()
        planned += ((action - 1) * drift - margin * abs(action - 1)).mean()
    # An expert who reacts makes it worth following them for the sake of later advice, at a small cost now.
    assert planned == pytest.approx(best, rel=0.1 if reaction else 0.005)


def test_memory_is_worth_nothing_where_u_is_drawn_afresh():
    model = gym.make(FAMILIES[1], horizon=4, persistence=0, impact=0, early_end=True).unwrapped.model
    assert model.assumptions.memoryless
    with_memory, without = (best_known_plan(view(model)).returns(1, 4000) for view in (WholeHistory, WithoutMemory))
    gain = (with_memory - LookaheadPolicy(SeesU(model)).returns(1, 4000)).mean()
    assert abs((with_memory - without).mean()) < 0.04 * gain


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (FAMILIES[0], {"final_reward": True, "reaction": -0.5}),
        (FAMILIES[1], {"factors": 3, "reaction": 0.5}),
        (FAMILIES[2], {"final_reward": True, "impact": 1}),
        (FAMILIES[0], EVERY_DIAL | {"proxies": "skewed"}),
        (FAMILIES[1], EVERY_DIAL | {"proxies": "counted", "factors": 2}),
        (INVENTORY, {}),
        (LENDING, {}),
    ],
)
def test_a_plan_earns_its_value_in_ordinary_rollouts_that_hide_u(env_id, arguments):
    env = gym.make(env_id, horizon=4, **arguments, **{"early_end": True} if env_id in FAMILIES else {})
    plan = best_known_plan(WholeHistory(env.unwrapped.model))
    claimed = plan.returns(1, 10_000)
    score = ce.evaluate(PlannedPolicy(plan), env, 20_000, seed=2)
    assert score.value == pytest.approx(claimed.mean(), abs=3 * np.hypot(score.stderr, stats.sem(claimed)))
    assert score.value > score.reference_value


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (FAMILIES[0], {"style": 2, "z_noise": 3}),
        (FAMILIES[0], {"z_offset": 2, "z_noise": 1, "proxies": "skewed"}),
        (FAMILIES[1], {"style": 1, "memory": 2, "z_offset": 1, "z_noise": 2, "factors": 3}),
        (FAMILIES[2], {"memory": 2, "z_noise": 2, "proxies": "counted"}),
        (INVENTORY, {}),
        (INVENTORY, {"demand": 20, "freshness": 0.9}),
        (LENDING, {}),
    ],
)
def test_the_filter_is_calibrated(env_id, arguments):
    """Under Bayes' rule, U's error has the believed variance, and nothing that was seen foretells it."""
    arguments = arguments | ({"early_end": False} if env_id in FAMILIES else {})
    model = gym.make(env_id, horizon=8, **arguments).unwrapped.model
    steps = LookaheadPolicy(WholeHistory(model)).play(np.random.default_rng(0), 5000, exploring=0.3)
    now, belief, _ = steps[-1]
    error = now.U[:, 0] - belief.mean[0]
    assert np.mean(error**2) == pytest.approx(belief.covariance[0, 0].mean(), rel=0.06)
    seen = [belief.mean[0], now.recommendation, sum(step.now.recommendation for step in steps), now.Z[:, 0] > 1]
    assert np.corrcoef(error, seen)[0, 1:] == pytest.approx(0, abs=0.045)


def test_the_planned_oracle_of_a_shop_reaches_that_of_dynamic_programming():
    arguments = {"horizon": 5, "actions": 3, "demand": 4, "spread": 0.5, "persistence": 0.9, "freshness": 0.75}
    model = gym.make(INVENTORY, cost=0.6, **arguments).unwrapped.model
    shelves = np.arange(41)
    sold = np.minimum(shelves[:, None], np.arange(150))
    kept = 3 * (shelves[:, None] - sold) // 4
    value = np.zeros((33, len(GRID)))  # By stock and U, before the holiday is known.
    for _ in range(5):
        earned = sold[..., None] + (value @ normal_on_grid(0.9 * GRID, np.sqrt(1 - 0.9**2)).T)[kept]
        value = 0
        for lift, chance in ((1, 0.75), (1.4, 0.25)):
            by_shelf = (earned * stats.poisson.pmf(np.arange(150)[:, None], 4 * lift * np.exp(GRID / 2))).sum(axis=1)
            value += chance * np.max([by_shelf[order : order + 33] - 0.6 * order for order in (0, 4, 8)], axis=0)
    assert_reaches(best_known_plan(SeesU(model)).returns(1, 20_000), value[0] @ normal_on_grid(0, 1))


def test_the_planned_oracle_of_a_lender_without_strain_lends_where_it_pays():
    model = gym.make(LENDING, horizon=3, strain=0, bad_rate=0.05, loss_ratio=0.7).unwrapped.model
    profit = np.linspace(0.7, 1.3, 101)[:, None] - 0.7 / 0.05 * (1 - np.exp(-0.05 * np.exp(GRID)))
    exact = 3 * np.maximum(profit, 0).mean(axis=0) @ normal_on_grid(0, 1)
    assert_reaches(best_known_plan(SeesU(model)).returns(1, 20_000), exact)


def test_the_planned_oracle_waits_for_a_delayed_effect():
    """What a dose costs comes back, but for the last two steps. With no fee, each step is then a problem of its own."""
    model = market(fee=0, delayed_effect=0.3, delay=2)
    edge, _, _, _, _, carry_slope, margin = model.market
    drift = edge * np.hypot(1, carry_slope) * GRID
    early, late = (np.maximum(abs(drift - cost) - edge * margin, 0) @ normal_on_grid(0, 1) for cost in (0, 0.3))
    assert_reaches(best_known_plan(SeesU(model)).returns(1, 30_000), 4 * early + 2 * late)


def test_planned_values_are_never_called_optimal():
    env = gym.make(FAMILIES[2], horizon=3)
    values = ce.reference_values(env)
    assert all(not each.exact and each.stderr > 0 for each in vars(values).values())
    assert values.expert.value < values.without_memory.value < values.super_policy.value < values.oracle.value
    with pytest.raises(ce.NoExactValue):
        ce.optimal_value(env)
    assert ce.reference_values(gym.wrappers.ClipReward(env, 0, 1)) == ce.ReferenceValues()


def test_exact_values_are_marked_and_unknown_ones_are_left_out():
    values = ce.reference_values(gym.make("ConfoundedContinuousBandit-v0", epsilon=0.7))
    found = [each.value for each in vars(values).values()]
    assert found == pytest.approx([0.1596, 0.3989, 0.2969, 0.2821, 0.2969], abs=1e-3)
    assert all(each.exact and each.stderr == 0 for each in vars(values).values())
    assert ce.reference_values(gym.make("ConfoundedCartPole-v0")) == ce.ReferenceValues()
    assert ce.reference_values(gym.make("ConfoundedTabularPOMDP-v0")).without_memory is None


@pytest.mark.parametrize("problem", range(3))
def test_a_mazes_policy_without_memory_is_the_best_of_all_over_two_steps(problem):
    """Every first rule is tried. Given it, the best last rule is greedy in the posterior."""
    arguments = {"states": 5, "actions": 2, "horizon": 2, "goal": False, "discrete_proxies": True}
    env = gym.make("ConfoundedMaze-v0", problem=problem, persistence=0.9, proxy_accuracy=0.7, **arguments)
    tables = env.unwrapped.model.tables
    signals = np.einsum("suc,uz->sucz", tables.advice, [[0.7, 0.3], [0.3, 0.7]]).reshape(5, 2, 4)
    values = []
    for rule in itertools.product(range(2), repeat=4):
        first = tables.prior[:, None] * (signals[0] @ np.eye(2)[list(rule)])
        visits = np.einsum("ua,uax,uv->xv", first, tables.moves[0], tables.drift)
        last = np.einsum("su,sug,sua->sga", visits, signals, tables.reward).max(axis=2).sum()
        values.append((first * tables.reward[0]).sum() + last)
    assert ce.reference_values(env).without_memory.value == pytest.approx(max(values))


def test_a_mazes_policy_without_memory_earns_its_value():
    env = gym.make("ConfoundedMaze-v0", states=10, persistence=0.9, goal=True, discrete_proxies=False)
    value, policy = MazeSolver(env.unwrapped.model).without_memory()
    score = ce.evaluate(policy, env, 20_000, seed=0)
    assert score.value == pytest.approx(value, abs=3 * score.stderr)
    assert ce.behavior_value(env) < value <= ce.optimal_value(env)
