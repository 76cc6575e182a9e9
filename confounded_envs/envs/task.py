"""What the environments share that are an ordinary Gymnasium task under :class:`confounded_envs.Confound`."""

from __future__ import annotations

from confounded_envs.envs.model import Assumptions
from confounded_envs.envs.rendering import RENDER_METADATA, Trail
from confounded_envs.support import Array
from confounded_envs.support.gym_types import Env, Info, ResetResult, StepResult
from confounded_envs.wrappers.confound import Confound

KEPT_INFO = ("U", "W", "Z", "O_0", "recommendation", "t", "action_mask")


class ConfoundedTask(Env):
    """The task is held, not inherited from, so that ``unwrapped`` is still confounded."""

    metadata = RENDER_METADATA

    def __init__(self, task: Confound, hidden_name: str, render_mode: str | None, memoryless: bool = False) -> None:
        self.confounded = task
        self.observation_space = task.observation_space
        self.action_space = task.action_space
        self.horizon = task.horizon
        self.render_mode = render_mode
        self.assumptions = Assumptions(memoryless, valid_z=True, valid_w=True, overlap=task.skill < 1)
        self._trail = Trail(render_mode, (hidden_name,), task.n_actions) if render_mode else None

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> ResetResult:
        super().reset(seed=seed)
        self.confounded.np_random = self.np_random
        observation, info = self.confounded.reset()
        if self._trail:
            self._trail.start(observation, info)
        return observation, _kept(info)

    def step(self, action: int) -> StepResult:
        if not self.action_space.contains(action):
            raise ValueError(
                f"the action must be a whole number from 0 to {self.confounded.n_actions - 1}, not {action!r}"
            )
        self.confounded.np_random = self.np_random  # It may have been replaced since the reset.
        observation, reward, terminated, truncated, info = self.confounded.step(action)
        if self._trail:
            self._trail.add(action, float(reward), observation, info, ended=terminated)
        return observation, reward, terminated, truncated, _kept(info)

    @property
    def timed_out(self) -> bool:
        """Whether the last step ended the episode only by the horizon."""
        return self.confounded.timed_out

    def render(self) -> str | Array | None:
        return self._trail.render() if self._trail else None


def _kept(info: Info) -> Info:
    """A toy-text task also gives the chance of its last move, whose type changes from reset to step."""
    return {key: value for key, value in info.items() if key in KEPT_INFO}
