"""Opens a policy file of any release."""

from __future__ import annotations

import zipfile

import numpy as np

from agents.agent.base import Agent
from agents.core.saving import FORMAT_VERSION, built, decoded
from agents.migrations.policies import migrated
from confounded_envs import History
from confounded_envs.support import PathLike, read_archive


def load(path: PathLike) -> Agent:
    """Read an agent that ``agent.save`` wrote. No code in the file is run."""
    content, arrays, version = read_archive(path, "policy", FORMAT_VERSION)
    try:
        agent = decoded(content, arrays, built if version == FORMAT_VERSION else migrated)
    except (KeyError, TypeError, AttributeError, RecursionError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or names something unknown: {error}") from error
    if not isinstance(agent, Agent):
        raise ValueError(f"{path} does not hold an agent")
    try:
        _try_acting(agent)
    except Exception as error:  # A file's arrays may be of any shape, so a damaged one can fail in any way.
        raise ValueError(f"{path} is damaged: its policy cannot act ({type(error).__name__}: {error})") from error
    return agent


def _try_acting(agent: Agent) -> None:
    np.random.default_rng(agent.seed)
    state, z = (np.zeros((1, 1, len(agent.schema_.features(role)))) for role in ("state", "z"))
    with np.errstate(all="ignore"):
        agent.act(History(state, z, np.zeros((1, 1), dtype=np.int64), np.zeros((1, 0), dtype=np.int64)))
