"""Names for Gymnasium's types. What a task shows and takes depends on its spaces, so Gymnasium leaves it untyped."""

from __future__ import annotations

from typing import Any, SupportsFloat, TypeAlias

import gymnasium as gym

Space: TypeAlias = gym.Space[Any]
Env: TypeAlias = gym.Env[Any, Any]
Wrapper: TypeAlias = gym.Wrapper[Any, Any, Any, Any]
SingleOrVector: TypeAlias = Env | gym.vector.VectorEnv[Any, Any, Any]
Info: TypeAlias = dict[str, Any]
#: What ``reset`` and ``step`` return.
ResetResult: TypeAlias = tuple[Any, Info]
StepResult: TypeAlias = tuple[Any, SupportsFloat, bool, bool, Info]
