"""Datasets to and from Minari. Each info has one more row than there are steps, as Minari's own collector writes."""

from __future__ import annotations

import json
import warnings
from collections import defaultdict
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.data.dataset import Dataset
from confounded_envs.envs.model import real_box
from confounded_envs.rollouts.spaces import count_actions, from_rows, to_rows, width
from confounded_envs.support import Array, require

INFOS = {"W": "w", "Z": "z", "U": "u", "recommendation": "recommendation"}
METADATA_KEY = "confounded_envs"


def to_minari(data: Dataset, dataset_id: str, env: Any, details: dict[str, Any]) -> Any:
    minari = require("minari", "minari")
    if not data.observation.shape[1]:
        raise ValueError("Minari needs an observation, and this Dataset has no state columns")
    space = real_box(data.observation.shape[1], 1e150) if env is None else env.observation_space
    if width(space) != data.observation.shape[1]:
        raise ValueError(f"the environment's observations, {space}, are not those of this Dataset")

    def with_final(name: str, episode: int, rows: slice) -> Array:
        """Where the Dataset does not know what followed the last step, that step is repeated."""
        steps = getattr(data, name)[rows]
        after = data.final[name][episode : episode + 1] if name in data.final else steps[-1:]
        return np.concatenate([steps, after.astype(steps.dtype)])

    buffers = []
    for episode, (start, length) in enumerate(zip(data.starts, data.lengths, strict=True)):
        rows, last = slice(start, start + length), np.arange(length) == length - 1
        infos = {key: with_final(name, episode, rows) for key, name in INFOS.items() if getattr(data, name) is not None}
        infos |= {"O_0": np.tile(data.o0[episode], (length + 1, 1)), "t": np.arange(length + 1)}
        buffers.append(
            minari.data_collector.EpisodeBuffer(
                observations=from_rows(space, with_final("observation", episode, rows)),
                actions=data.action[rows],
                rewards=data.reward[rows],
                terminations=last & ~data.truncated[episode],
                truncations=last & data.truncated[episode],
                infos={key: value for key, value in infos.items() if value.size},
            )
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"(?s).*is set to None|.*env_spec is None")
        made = minari.create_dataset_from_buffers(
            dataset_id,
            buffers,
            env=env,
            observation_space=space,
            action_space=gym.spaces.Discrete(data.n_actions),
            **{"jpeg_encoding": False, **details},
        )
    extras = {
        name: getattr(data, name).tolist() for name in ("group", "probability") if getattr(data, name) is not None
    }
    own = {"settings": data._settings(), "final": list(data.final), "extras": extras}
    made.storage.update_metadata({METADATA_KEY: json.dumps(own)})
    return made


def from_minari(dataset: Any) -> Dataset:
    minari = require("minari", "minari")
    dataset = minari.load_dataset(dataset) if isinstance(dataset, str) else dataset
    own = json.loads(dataset.storage.metadata.get(METADATA_KEY, "{}"))
    parts: dict[str, list[Any]] = defaultdict(list)
    ids = []
    for episode in dataset.iterate_episodes():
        length, infos = len(episode), episode.infos or {}
        if "recommendation" not in infos:
            raise ValueError(
                "this Minari dataset has no recommendation in its infos: collect it with record_infos=True"
            )
        columns = {name: np.asarray(infos[key]) for key, name in INFOS.items() if key in infos}
        columns["observation"] = to_rows(dataset.observation_space, episode.observations, length + 1)
        for name, values in columns.items():
            if len(values) != length + 1:
                raise ValueError(f"episode {episode.id} has {length} steps, so {name} needs {length + 1} rows")
            parts[name].append(values[:-1])
            if name in own.get("final", columns):
                parts[f"final.{name}"].append(values[-1:])
        parts["o0"].append(np.reshape(infos["O_0"][0], (1, -1)) if "O_0" in infos else np.empty((1, 0)))
        parts["action"].append(episode.actions)
        parts["reward"].append(episode.rewards)
        parts["lengths"].append([length])
        parts["truncated"].append([not episode.terminations[-1]])
        ids.append(int(episode.id))
    arrays: dict[str, Any] = {name: np.concatenate(values) for name, values in parts.items()}
    if not own:
        final = {name[6:]: arrays.pop(name) for name in list(arrays) if name.startswith("final.")}
        return Dataset(**arrays, final=final, n_actions=count_actions(dataset.action_space))
    arrays |= {name: np.array(values)[ids] for name, values in own["extras"].items()}
    arrays |= {f"final.{name}": np.empty((len(ids), 0)) for name in own["final"] if f"final.{name}" not in arrays}
    return Dataset._assemble(arrays, own["settings"])
