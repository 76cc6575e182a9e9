"""Text and pictures of the episode so far: the advice, the action and the hidden state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.support import Array, check_choice
from confounded_envs.support.gym_types import Info

RENDER_METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}


class Trail:
    """Records one episode for ``render()``."""

    def __init__(self, mode: str, hidden_names: Sequence[str], n_actions: int, seen_names: Sequence[str] = ()) -> None:
        check_choice("render_mode", mode, RENDER_METADATA["render_modes"])
        self.mode = mode
        self.hidden_names = hidden_names
        self.n_actions = n_actions
        self.seen_names = seen_names
        self.decisions: list[tuple[Array, Array, int]] = []
        self.outcomes: list[tuple[int, float]] = []

    def start(self, observation: Array, info: Info) -> None:
        self.decisions = []
        self.outcomes = []
        self._face(observation, info)

    def add(self, action: int, reward: float, observation: Array, info: Info, ended: bool) -> None:
        self.outcomes.append((int(action), reward))
        if not ended:
            self._face(observation, info)

    def render(self) -> str | Array:
        if not self.decisions:
            raise gym.error.ResetNeeded("call reset() before render()")
        return self._text() if self.mode == "ansi" else self._picture()

    def _face(self, observation: Array, info: Info) -> None:
        self.decisions.append((np.array(observation, ndmin=1), info["U"].copy(), info["recommendation"]))

    def _text(self) -> str:
        rows = [["t", "observation", f"hidden ({', '.join(self.hidden_names)})", "advice", "action", "reward"]]
        for t, (observation, hidden, advice) in enumerate(self.decisions):
            outcome = ["?", ""]
            if t < len(self.outcomes):
                action, reward = self.outcomes[t]
                outcome = [f"{action}{'' if action == advice else ' (override)'}", f"{reward:+.2f}"]
            states = [" ".join(f"{value:.3g}" for value in state) for state in (observation, hidden)]
            rows.append([str(t), *states, str(advice), *outcome])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)

    def _picture(self) -> Array:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        figure.subplots_adjust(left=0.13, right=0.79, top=0.93, bottom=0.1)
        seen, hidden, acts = figure.subplots(3, 1, sharex=True)
        observations, states, advice = (np.array(column) for column in zip(*self.decisions, strict=True))
        lines = seen.plot(observations, marker=".")
        if 1 < len(lines) <= 8:
            names = self.seen_names or [f"column {column}" for column in range(len(lines))]
            seen.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
        seen.set(ylabel="observation", title=f"return so far: {sum(reward for _, reward in self.outcomes):.2f}")
        for column, name in enumerate(self.hidden_names):
            hidden.plot(states[:, column], marker=".", label=name)
        hidden.set(ylabel="hidden state")
        acts.plot(advice, "o", markersize=9, fillstyle="none", color="tab:gray", label="advice")
        acts.plot([action for action, _ in self.outcomes], ".", color="tab:red", label="action")
        acts.set(ylabel="action", xlabel="step", ylim=(-0.5, self.n_actions - 0.5), xlim=(-0.5, len(advice) + 0.5))
        for axis in (acts.xaxis, acts.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))
        for axes in (hidden, acts):
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()
