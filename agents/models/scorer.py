"""The doubly robust gain of a policy nu over a log of several steps, whichever model supplies its parts.

An episode's gain is the sum over its steps of

    discount^t (q(S, nu) - q(S, A)) + g (R + q(S', nu) - q(S, A)).

The first part is the performance difference lemma, and is right if q is. The weights g express how the policy's visits
differ from the log's as a combination of the logged rows. An error of q that is linear in the features then leaves the
mean unmoved. They grow where the policy leaves the log, so the standard error shows that.

See "The score over several steps" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from confounded_envs import Dataset
from confounded_envs.support import Array


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """The rows of some episodes, each episode's together and in order.

    ``cut`` marks the last row of each truncated episode, after which something unknown followed.
    """

    t: Array
    reward: Array
    cut: Array
    discount: float = 1.0

    @staticmethod
    def of_log(data: Dataset, discount: float = 1.0) -> Timeline:
        cut = ~data.shows_next & (data.t + 1 < data.horizon)
        return Timeline(t=data.t, reward=data.reward, cut=cut, discount=discount)

    @property
    def delay(self) -> Array:
        return self.discount**self.t

    @cached_property
    def _later_steps(self) -> list[Array]:
        """The rows of steps 1, 2 and so on."""
        return np.split(np.argsort(self.t, kind="stable"), np.cumsum(np.bincount(self.t))[:-1])[1:]

    def by_episode(self, values: Array) -> Array:
        """Totals, along the last axis."""
        return np.add.reduceat(values, np.flatnonzero(self.t == 0), axis=-1)

    def following(self, values: Array) -> Array:
        """Each row's next value, discounted, along the last axis, and 0 where the episode ends."""
        return np.roll(values, -1, axis=-1) * (self.discount * (np.roll(self.t, -1) > 0))

    def summed_ahead(self, values: Array, carry: Array) -> Array:
        """Each row's value, plus the next row's sum times that row's ``carry``. Rows are on the last axis."""
        sums = values.copy()
        for rows in reversed(self._later_steps):
            sums[..., rows - 1] += self.discount * carry[rows] * sums[..., rows]
        return sums

    def residuals(self, logged: Array, onward: Array, carry: Array | None = None) -> Array:
        """``R + q(S', nu) - q(S, A)``, and 0 at a cut. ``carry`` is how far later rows' own residuals count too."""
        residuals = (self.reward + onward - logged) * ~self.cut
        return residuals if carry is None else self.summed_ahead(residuals, carry)


@dataclass(frozen=True)
class Features:
    """The logged rows' features, in blocks that share no row, such as one for each action.

    Attributes:
        values: (rows, features).
        block: each row's.
        inverses: (blocks, features, features), of the blocks' Gram matrices.
        scale: multiplies each row's values, which can then be shared with the fit and need no copy.
    """

    values: Array
    block: Array
    inverses: Array
    scale: Array | float = 1.0

    def weights_for(self, totals: Array) -> Array:
        """The least weights under which the rows' features have these (blocks, features) totals."""
        slopes = np.einsum("bfg,bg->bf", self.inverses, totals)
        if len(slopes) == 1:
            return self.scale * (self.values @ slopes[0])
        return self.scale * np.einsum("nf,nf->n", self.values, slopes[self.block])


@dataclass(frozen=True)
class Outlook:
    """What a model says of one policy: its q at each logged row, and where it would go.

    Attributes:
        logged, chosen: q(S, A), and q(S, nu).
        onward: q(S', nu), discounted, and 0 where the episode ends.
        first_weights: what g starts from, such as inverse chances.
        unmet: (blocks, features). The totals of the policy's visits less the log's, less what the first weights meet.
        carry: as in :meth:`Timeline.residuals`.
    """

    logged: Array
    chosen: Array
    onward: Array
    features: Features
    unmet: Array
    first_weights: Array | float = 0.0
    carry: Array | None = None


def gains_over_log(timeline: Timeline, outlook: Outlook) -> Array:
    """One for each episode."""
    direct = timeline.delay * (outlook.chosen - outlook.logged)
    g = outlook.first_weights + outlook.features.weights_for(outlook.unmet)
    residuals = timeline.residuals(outlook.logged, outlook.onward, outlook.carry)
    return timeline.by_episode(direct + g * residuals)
