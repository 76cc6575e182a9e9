"""How large an estimated gain must be before it is worth overriding the expert.

Suppose that the true gains from one kind of override have spread tau and, the expert being somewhat right, mean -tau;
and that they are estimated with standard error s. The posterior gain is then positive where the estimate exceeds
``s^2 / tau``. Estimating tau from the spread of the estimates makes that margin vanish where the data are clear, and
forbid the override where they are noise.

A step's target holds the next step's fit, which is smooth but no less wrong for that. So s also counts the residuals of
the later steps, though without inflation: they reach a gain only as far as the action moves the next state.
"""

from __future__ import annotations

import numpy as np

from agents.core.folds import details_of
from agents.regression.sieves.projections import AutoProjection, Projected
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

#: A bridge is noisier than the regression whose variance is computed here, and the best of several noisy gains is
#: too high. So this multiple of that variance, just under three standard errors, is put down to noise.
NOISE_INFLATION = 8.0


def override_margins(data: Dataset, rows: Array, squares: Array, later: Array, values: Array) -> Array:
    """``[recommendation, action]``, from these rows' squared residuals, now and summed later, and projected values."""
    taken = one_hot(data.action[rows], data.n_actions)
    state = data.observation[rows]
    chances = Projected.fit(AutoProjection(), state, taken, 0, details_of(data, rows)).predict(state)
    coefficients = 1 + state.shape[1] + data.w.shape[1]
    # The variance of a linear fit to as many rows as would take each action if all states were like this one.
    variances = (squares + later / NOISE_INFLATION).mean() * coefficients / np.maximum(len(rows) * chances, 1)
    usable = np.flatnonzero(np.isfinite(values[0]))
    margins = np.zeros((data.n_actions, data.n_actions))
    for c in range(data.n_actions):
        advised = data.recommendation[rows] == c
        if c not in usable or not advised.any():
            continue
        for action in usable[usable != c]:
            noise = variances[advised][:, [c, action]].sum(axis=1).mean()
            signal = ((values[advised, action] - values[advised, c]) ** 2).mean() - NOISE_INFLATION * noise
            margins[c, action] = noise / np.sqrt(signal) if signal > 0 else np.inf
    return margins
