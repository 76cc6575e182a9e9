"""Each family against a bridge known in closed form."""

import numpy as np
import pytest
from helpers import no_warnings

import agents
import confounded_envs as ce

SD = 0.5


def problem(n, seed=0):
    """With W = U + N(0, s), the bridges of U, U^2 and sin U are W, W^2 - s^2 and sin(W) exp(s^2 / 2)."""
    u, e_w, e_z, noise = np.random.default_rng(seed).standard_normal((4, n))
    return u + SD * e_w, np.column_stack([u, u**2, np.sin(u)]) + 0.2 * noise[:, None], u + SD * e_z


GRID = np.linspace(-1.5, 1.5, 31)
TRUTH = np.column_stack([GRID, GRID**2 - SD**2, np.sin(GRID) * np.exp(SD**2 / 2)])


@pytest.mark.parametrize(
    ("bridge", "targets", "tolerance"),
    [
        (agents.SieveBridge("linear"), [0], 0.03),
        (agents.SieveBridge("polynomial", degree=2), [0, 1], 0.05),
        (agents.SieveBridge("polynomial", degree=5), [0, 1, 2], 0.06),
        (agents.SieveBridge("spline"), [0, 1, 2], 0.06),
        (agents.KernelBridge(50, bandwidth=[1, 2, 4]), [0, 1, 2], 0.06),
        (agents.AutoBridge(), [0, 1, 2], 0.06),
        pytest.param(agents.NeuralBridge(), [0, 1, 2], 0.1, marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_closed_forms(bridge, targets, tolerance):
    """Plain regression misses these three by 0.19, 0.33 and 0.24."""
    if isinstance(bridge, agents.NeuralBridge):
        pytest.importorskip("torch")
    w, y, z = problem(20_000)
    errors = bridge.fit(w, y[:, targets], z).predict(GRID) - TRUTH[:, targets]
    assert np.sqrt((errors**2).mean(axis=0)).max() < tolerance


def test_the_exact_kernel_bridge_is_the_papers_formula():
    rng = np.random.default_rng(0)
    n, penalty = 60, 0.5
    X, instruments, y = rng.normal(size=(n, 2)), rng.normal(size=(n, 2)), rng.normal(size=n)
    bridge = agents.KernelBridge(penalty=penalty).fit(X, y, instruments)
    H, F, d = bridge.basis_(X), bridge.instrument_basis_(instruments), 5 / n**0.4
    scaled = (X - np.median(X, axis=0)) / np.subtract(*np.quantile(X, [0.75, 0.25], axis=0))
    distances = np.linalg.norm(scaled[:, None] - scaled, axis=2)
    kernel = np.exp(-((distances / np.median(distances[np.triu_indices(n, 1)])) ** 2))
    assert np.allclose(H[:, 1:] @ H[:, 1:].T, kernel, atol=1e-5)
    Q = np.linalg.inv(F.T @ F / (2 * n * d**2) + np.eye(F.shape[1]) / 2)
    alpha = 2 * n * d**2 * penalty * np.diag([0] + [1] * (H.shape[1] - 1))
    expected = H @ np.linalg.solve(H.T @ F @ Q @ F.T @ H + alpha, H.T @ F @ Q @ F.T @ y)
    assert np.allclose(bridge.predict(X), expected, atol=1e-3)


def test_the_tabular_bridge_inverts_the_proxy():
    reading, reward = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([1.0, 3.0])
    u, w, z = np.indices((2, 2, 2)).reshape(3, -1)
    with no_warnings():
        bridge = agents.TabularBridge().fit(w, reward[u], z, sample_weight=reading[u, w] * reading[u, z])
    assert bridge.predict([0, 1]) == pytest.approx(np.linalg.solve(reading, reward))
    assert bridge.predict([7]) == pytest.approx([2])


def test_a_singular_cell_falls_back_to_the_mean():
    with pytest.warns(ce.DataWarning, match="singular"):
        bridge = agents.TabularBridge().fit([0, 0, 0, 1], [1, 2, 3, 6], [5, 5, 5, 5])
    assert bridge.predict([0, 1]) == pytest.approx([3, 3])


def test_heavy_tails_mixed_columns_and_several_proxies():
    rng = np.random.default_rng(0)
    n = 8000
    u, flag, wild = rng.normal(size=(n, 2)), rng.integers(2, size=n), rng.standard_cauchy(n)
    w, z = (u + SD * rng.normal(size=(n, 2)) for _ in range(2))
    X, instruments = (np.column_stack([proxy, flag, wild, np.full(n, 7.0)]) for proxy in (w, z))
    bridge = agents.AutoBridge().fit(X, u[:, 0] * flag - u[:, 1] + 0.2 * rng.normal(size=n), instruments)
    assert np.sqrt(np.mean((bridge.predict(X) - (w[:, 0] * flag - w[:, 1])) ** 2)) < 0.12
    assert np.abs(bridge.predict([[0, 0, 0, 1e100, 7]])).max() < 1


def test_the_automatic_choice_can_be_inspected_and_repeats():
    w, y, z = problem(4000)
    linear, curved, again = (agents.AutoBridge(seed=1).fit(w, y[:, k], z) for k in (0, 1, 1))
    chosen = [next(row["basis"] for row in fit.selection_ if row["chosen"]) for fit in (linear, curved)]
    assert chosen[0] == "linear"
    assert not chosen[1].startswith("linear")
    assert curved.selection_ == again.selection_
    assert np.array_equal(curved.predict(GRID), again.predict(GRID))


def test_well_filled_cells_are_shown_as_the_choice():
    w, y, z = problem(1000)
    for fit in (agents.AutoBridge().fit(w > 0, y, z > 0), agents.AutoProjection().fit(z > 0, y)):
        assert [row["basis"] for row in fit.selection_ if row["chosen"]] == ["cells"]


@pytest.mark.parametrize(
    "bridge",
    [agents.SieveBridge("spline", penalty=1), agents.KernelBridge(20, penalty=1), agents.TabularBridge()],
    ids=repr,
)
def test_sensitivity_is_the_derivative_in_the_targets(bridge):
    w, y, z = problem(400)
    w, z, y = np.clip(w.round(), -1, 1)[:, None], np.clip(z.round(), -2, 2)[:, None], y[:, :1]
    queries, weights, nudge = (
        np.array([[0.0], [1.0]]),
        np.array([[2.0], [-0.5]]),
        np.random.default_rng(0).normal(size=y.shape),
    )
    moved, base = (float((weights * bridge.fit(w, target, z).predict(queries)).sum()) for target in (y + nudge, y))
    assert (bridge._sensitivity(w, z, queries, weights)[0] * nudge).sum() == pytest.approx(moved - base)


def test_the_leverage_of_a_linear_bridge_is_the_diagonal_of_the_instrumental_hat_matrix():
    w, z = np.random.default_rng(0).uniform(-1, 1, (2, 3000, 1))
    w += 2 * z
    H, F = (np.hstack([np.ones_like(column), column]) for column in (w, z))
    bridge = agents.SieveBridge("linear", penalty=0).fit(w, w[:, 0], z)
    leverage = bridge._sensitivity(w, z, w, np.ones_like(w))[1]
    assert np.allclose(leverage, (H @ np.linalg.inv(F.T @ H) * F).sum(axis=1), rtol=1e-2, atol=1e-5)


@pytest.mark.parametrize(
    "bridge", [agents.AutoBridge(), agents.KernelBridge(), agents.SieveBridge(), agents.TabularBridge()], ids=repr
)
def test_bad_input(bridge):
    with pytest.raises(ValueError, match="not fitted"):
        bridge.predict([1.0])
    with pytest.raises(ValueError, match="y has a NaN or an infinity in row 1"):
        bridge.fit([0, 1], [0, np.nan], [0, 1])
    with pytest.raises(ValueError, match="instruments has shape"):
        bridge.fit([0, 1], [0, 1], [0, 1, 2])
    assert bridge.fit([1.0], [4.0], [2.0]).predict([1.0]) == pytest.approx([4])
    with pytest.raises(ValueError, match="X has 2 columns"):
        bridge.predict([[0, 1]])


def test_a_neural_bridge_repeats_and_leaves_the_global_generator_alone():
    torch = pytest.importorskip("torch")
    w, y, z = problem(100)
    before = torch.get_rng_state()
    first, second = (agents.NeuralBridge(steps=3).fit(w, y, z).predict(GRID) for _ in range(2))
    assert np.array_equal(first, second)
    assert torch.equal(before, torch.get_rng_state())
