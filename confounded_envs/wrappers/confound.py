"""Turn any Gymnasium task with discrete actions into a confounded one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator
from numpy.typing import ArrayLike

from confounded_envs.rollouts.sb3_models import is_sb3
from confounded_envs.rollouts.spaces import count_actions
from confounded_envs.support import Array, check_flag, check_int, check_range, draw, one_hot
from confounded_envs.support.gym_types import Env, Info, ResetResult, Space, StepResult, Wrapper
from confounded_envs.wrappers.callbacks import Context, claim, memories_of, unreset_objects
from confounded_envs.wrappers.copying import twin
from confounded_envs.wrappers.experts import Answer, ModelExpert, Uncopied, expert_from, prepare
from confounded_envs.wrappers.hiding import hiding_from
from confounded_envs.wrappers.layers import (
    Boundary,
    enforced_limit,
    has_reached_time_limit,
    masks_by_method,
    step_limit,
)
from confounded_envs.wrappers.proxies import Proxies
from confounded_envs.wrappers.watch import Watch

PROBE_STEPS = 2000


class _Default(float):
    """A number that the user did not choose."""


USUAL_SKILL = _Default(0.9)


class Confound(Wrapper, gym.utils.RecordConstructorArgs, Boundary):
    """Hide part of an environment's observation from everyone but an expert.

    The result keeps the info contract, so ``collect`` and ``evaluate`` work on it. W and Z are independent noisy
    copies of the hidden part U, and O_0 is the first Z.

    After the observation, an ``expert`` or ``hidden`` function may take any of these, by name and without a default:
    ``task``, which is ``env``; the task's own ``info``; ``last_action``, which is ``None`` at first; and ``rng``, a
    generator that the environment's seed fixes. If it is an object with a ``reset``, that is called before each
    episode. Either may be given as ``"module:name"``, which keeps the environment's spec plain JSON.

    Args:
        env: any environment with a ``Discrete`` action space.
        hidden: which keys of a ``Dict`` observation to hide. Or which coordinates, after ``gymnasium.spaces.flatten``
            (a ``MultiDiscrete`` keeps its coordinates, and a ``Discrete`` becomes an indicator for each value); they
            become U's columns in rising order. Or a function from the full observation to ``(visible, U)``.
        expert: a trained Stable-Baselines3 model. Or a function, or an object with ``act``, from the full observation
            to an action or to a chance for each action.
        proxy_noise: the standard deviation of the normal noise in W and Z: one number, or one for each coordinate as
            ``hidden`` lists them, or for each column that it returns.
        skill: the chance that the recommendation is the expert's, else it is uniform. Below 1, the log has overlap.
            Unless you set it, an expert who samples makes no such slips.
        horizon: end episodes, as terminated, after this many steps. By default the environment's time limit,
            which it may not exceed. With neither, episodes last until the task ends them.
        observation_space: the space of ``visible``. Needed when ``hidden`` is a function.
        relative_noise: measure ``proxy_noise`` in standard deviations of each column of U. Those come from 2,000
            seeded steps of the expert, on a copy of the environment where it can be copied.
        proxy_accuracy: makes W and Z discrete. Each column equals U's with this probability, and is otherwise any
            other of its values.
        levels: for ``proxy_accuracy``, how many values each column of U takes, counted from 0: one number, or one for
            each column. Hidden keys that are discrete, and the coordinates of a ``MultiDiscrete``, bring their own.
        use_mask: the advice keeps to the task's ``action_masks()`` or ``info["action_mask"]``. False drops the mask.
        deterministic: an expert who has chances takes the likeliest action, and does not sample.

    >>> import gymnasium as gym
    >>> env = Confound(gym.make("CartPole-v1"), hidden=[3], expert=lambda s: int(s[2] + s[3] > 0))
    >>> observation, info = env.reset(seed=0)
    >>> observation.shape, info["W"].shape
    ((3,), (1,))
    """

    #: Whether the last step ended the episode only by the horizon.
    timed_out = False

    def __init__(
        self,
        env: Env,
        hidden: Sequence[int] | Sequence[str] | Callable[..., tuple[object, ArrayLike]] | str,
        expert: object,
        *,
        proxy_noise: float | Sequence[float] = 0.5,
        skill: float = USUAL_SKILL,
        horizon: int | None = None,
        observation_space: Space | None = None,
        relative_noise: bool = False,
        proxy_accuracy: float | None = None,
        levels: int | Sequence[int] | None = None,
        use_mask: bool = True,
        deterministic: bool = False,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            hidden=hidden,
            expert=Uncopied(expert) if is_sb3(expert) else expert,
            proxy_noise=proxy_noise,
            horizon=horizon,
            observation_space=observation_space,
            relative_noise=relative_noise,
            proxy_accuracy=proxy_accuracy,
            levels=levels,
            use_mask=use_mask,
            deterministic=deterministic,
            **({} if skill is USUAL_SKILL else {"skill": skill}),  # type: ignore[arg-type]
        )
        gym.Wrapper.__init__(self, env)
        check_flag("relative_noise", relative_noise)
        check_flag("use_mask", use_mask)
        check_flag("deterministic", deterministic)
        check_range("skill", skill, 0, 1)
        self.n_actions = count_actions(env.action_space)
        self.skill = skill
        self.use_mask = use_mask
        self.deterministic = deterministic
        self._masks_by_method = masks_by_method(env)

        functions = claim([_named(hidden), _named(expert)], self)
        self.memories = memories_of(functions)
        self.expert = expert_from(functions[1], env)
        self.hiding = hiding_from(functions[0], env, observation_space)
        self._watch = Watch(unreset_objects(functions, self.memories))
        self.observation_space = self.hiding.space
        self.wants = {*self.expert.wants, *self.hiding.wants, *(name for each in self.memories for name in each.wants)}
        self._context = Context(env)
        self._seeded_by: np.random.Generator | None = None

        self._proxies = Proxies(self.hiding, proxy_noise, proxy_accuracy, levels)
        self._set_horizon(horizon)
        if relative_noise:
            spread = self._spread_of_u()
            self._proxies.noise = self._proxies.noise_for(spread) * spread

    def _set_horizon(self, horizon: int | None) -> None:
        """An attribute such as ``horizon`` may mean something else, so the task is tried against it."""
        if horizon is not None:
            check_int("horizon", horizon, 1)
        limit = step_limit(self.env)
        enforced = enforced_limit(self.env)
        if limit is not None and limit != enforced and (horizon is None or horizon > limit):
            longest, ends = self._longest_episode(2 * limit + PROBE_STEPS)
            if ends or enforced or horizon:
                limit = step_limit(self.env, reached=longest)
        if horizon is not None and limit is not None and horizon > limit:
            raise ValueError(
                f"the horizon is {horizon}, but the task stops after {limit} steps: lower it, or make the task with "
                "a larger max_episode_steps"
            )
        self.horizon = limit if horizon is None else horizon
        self._horizon_is_given = horizon is not None
        self._horizon_is_a_guess = horizon is None and limit != enforced

    @contextmanager
    def _stand_in(self) -> Iterator[Confound]:
        """A copy to try things on or, if none can stand for it, itself with its generator kept."""
        generator = self.np_random
        yield twin(self) or self
        self.np_random = generator

    def _longest_episode(self, steps: int) -> tuple[int, bool]:
        """Among so many steps, and whether the task ended any episode."""
        with self._stand_in() as env:
            times = [t for t, _ in islice(env._wander(None), steps)]
        return max(times) + 1, times.count(0) > 1

    def _spread_of_u(self) -> Array:
        with self._stand_in() as env:
            spread = np.std([u for _, u in islice(env._wander(self.horizon), PROBE_STEPS)], axis=0)
        if not spread.any():
            raise ValueError("U never varied under the expert, so it has no scale for relative_noise")
        return spread

    def _wander(self, horizon: int | None) -> Iterator[tuple[int, Array]]:
        """The step and U, along endless seeded episodes of the expert. It draws no proxies."""
        rng = np.random.default_rng(0)
        observation = self._start(0, None)
        t = 0
        while True:
            yield t, self.split(observation)[1]
            mask = self._mask(self._context.info)
            answer = self._answer(observation, mask)
            if rng.random() >= self._skill_with(answer):
                answer = int(rng.integers(self.n_actions))
            action = answer if isinstance(answer, int) else int(rng.choice(self.n_actions, p=answer))
            if mask is not None and self._masks_by_method and not mask[action]:
                action = int(rng.choice(np.flatnonzero(mask)))
            observation, _, terminated, truncated, info = self.env.step(action)
            self._context.info = info
            self._context.last_action = action
            t += 1
            if terminated or truncated or t == horizon:
                observation = self._start(None, None)
                t = 0

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """With the horizon as its step limit."""
        spec = super().spec
        return (
            spec if spec is None or self.horizon is None else dataclasses.replace(spec, max_episode_steps=self.horizon)
        )

    def intent(self, observation: object) -> int:
        """The expert's action for the task's full observation. If it has chances, the likeliest."""
        answer = self._answer(observation, None)
        return answer if isinstance(answer, int) else int(answer.argmax())

    def split(self, observation: object) -> tuple[Any, Array]:
        """The visible part of the task's full observation, and U."""
        visible, hidden = self._watch.call(self.hiding, observation, self._context)
        return visible, np.array(hidden, dtype=float).ravel()

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> ResetResult:
        self._t = 0
        self.timed_out = False
        observation = self._start(seed, options)
        return self._show(observation, self._context.info)

    def _start(self, seed: int | None, options: Info | None) -> object:
        """Reset the task and every memory, and return the full observation."""
        before = self.np_random
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None and self.np_random is before:
            self.np_random = np.random.default_rng([seed, 1])  # The task seeds a generator of its own, or none.
        self._context = Context(self.env, info)
        if self.wants & {"rng", "seed"}:
            self._seed_functions()
        self.expert.reset()
        for memory in self.memories:
            memory.reset(observation, self._context)
        self._watch.start_episode()
        return observation

    def _seed_functions(self) -> None:
        """Their generator is changed in place, since a memory may hold it."""
        context = self._context
        self._seeded_by = self.np_random
        context.seed = int(self.np_random.integers(2**31))
        seeded = np.random.default_rng([context.seed, 1])
        context.rng = context.rng or seeded
        context.rng.bit_generator.state = seeded.bit_generator.state

    def step(self, action: int) -> StepResult:
        return self._shown_step(action, self.env.step(action))

    def _shown_step(self, action: int, move: StepResult) -> StepResult:
        observation, reward, terminated, truncated, info = move
        self._t += 1
        if self._is_at_horizon(terminated, truncated):
            self.timed_out = not terminated
            terminated = True
            truncated = False
        context = self._context
        context.info = info
        context.last_action = action
        context.ended = terminated or truncated
        if context.rng and self._seeded_by is not self.np_random:  # Tree search gives each copy a new generator.
            self._seed_functions()
        visible, info = self._show(observation, info)
        return visible, reward, terminated, truncated, info

    def _is_at_horizon(self, terminated: bool, truncated: bool) -> bool:
        if self._t == self.horizon:
            if self._horizon_is_a_guess and not (terminated or truncated):
                raise ValueError(
                    f"the task has an attribute horizon or max_episode_steps of {self.horizon}, but goes on after so "
                    "many steps. Pass horizon to say how long an episode is"
                )
            return True
        # Under a wrapper that repeats actions, a time limit runs out in fewer decisions than it states.
        is_cut = truncated and not terminated and has_reached_time_limit(self.env)
        if is_cut and self._horizon_is_given:
            raise ValueError(
                f"the horizon is {self.horizon}, but a wrapper repeats actions, and the task stops after {self._t} "
                "decisions: lower it, or make the task with a larger max_episode_steps"
            )
        return is_cut

    def _show(self, observation: object, info: Info) -> ResetResult:
        visible, u = self.split(observation)
        rng = self.np_random
        proxies = self._proxies.draw(u, rng)
        mask = self._mask(info)
        advice = self._advise(observation, mask, rng)
        if self._t == 0:
            self._o0 = proxies[1].copy()
        info = {**info, "U": u, "W": proxies[0].copy(), "Z": proxies[1].copy(), "O_0": self._o0.copy()}
        info["recommendation"] = advice
        info["t"] = self._t
        if not self.use_mask:
            info.pop("action_mask", None)
        elif self._masks_by_method:
            info["action_mask"] = np.ones(self.n_actions, np.int8) if mask is None else mask.astype(np.int8)
        return visible, info

    def _mask(self, info: Info) -> Array | None:
        """What is allowed, or ``None`` if the task does not say. An ended episode may allow nothing."""
        if not self.use_mask:
            return None
        given = self.env.get_wrapper_attr("action_masks")() if self._masks_by_method else info.get("action_mask")
        if given is None:
            return None
        mask = np.asarray(given, dtype=bool).ravel()
        if len(mask) != self.n_actions:
            raise ValueError(f"the action mask has {len(mask)} entries, for {self.n_actions} actions")
        return mask if mask.any() else None

    def _answer(self, observation: object, mask: Array | None) -> Answer:
        """Chances are shared out among the allowed actions, if any of those has some."""
        answer = self._watch.call(self.expert.answer, observation, self._context, mask)
        if not isinstance(answer, int) and mask is not None and answer[mask].any():
            return answer * mask / answer[mask].sum()
        return answer

    def _skill_with(self, answer: Answer) -> float:
        samples = not (isinstance(answer, int) or self.deterministic)
        return 1.0 if samples and isinstance(self.skill, _Default) else self.skill

    def _advise(self, observation: object, mask: Array | None, rng: np.random.Generator) -> int:
        """An intent that the mask forbids gives way to a guess among the allowed actions."""
        answer = self._answer(observation, mask)
        attentive = rng.random() < self._skill_with(answer)
        if mask is None:
            guess = rng.integers(self.n_actions)
        else:
            allowed = np.flatnonzero(mask)
            guess = allowed[int(rng.random() * len(allowed))]
        if isinstance(answer, int):
            intent = answer
        else:
            sampled = draw(answer[None], rng.random(1))[0]
            intent = int(answer.argmax() if self.deterministic else sampled)
        return intent if attentive and (mask is None or mask[intent]) else int(guess)


def _named(function: object) -> object:
    return load_env_creator(function) if isinstance(function, str) else function


def allowed_now(env: Confound, info: Info) -> Array:
    mask = env._mask(info)
    return np.ones(env.n_actions, dtype=bool) if mask is None else mask


def advice_chances(env: Confound, observation: object, info: Info) -> Array:
    """Each action's chance of being advised now, by an expert with no memory."""
    allowed = allowed_now(env, info)
    answer = env._answer(observation, allowed)
    intended = one_hot(np.asarray(answer), env.n_actions) if isinstance(answer, int) else answer
    if env.deterministic:
        intended = one_hot(np.asarray(intended.argmax()), env.n_actions)
    meant = env._skill_with(answer) * intended * allowed
    return meant + (1 - meant.sum()) * allowed / allowed.sum()


def step_together(envs: Sequence[Env], actions: Sequence[int]) -> list[StepResult]:
    """As each copy's ``step`` does. If ``Confound`` is outermost, a trained expert's network runs once for them all."""
    copies = [env for env in envs if type(env) is Confound and "step" not in vars(env)]
    experts = [copy.expert for copy in copies if isinstance(copy.expert, ModelExpert)]
    if not experts:
        return [env.step(action) for env, action in zip(envs, actions, strict=True)]
    moves = [copy.env.step(action) for copy, action in zip(copies, actions, strict=True)]
    masks = [copy._mask(move[4]) for copy, move in zip(copies, moves, strict=True)]
    prepare(experts, [move[0] for move in moves], masks)
    return [copy._shown_step(action, move) for copy, action, move in zip(copies, actions, moves, strict=True)]
