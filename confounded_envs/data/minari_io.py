"""Datasets to and from Minari. Each info has one more row than there are steps, as Minari's own collector writes."""

from __future__ import annotations

import inspect
import json
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.data.dataset import Dataset
from confounded_envs.envs.model import real_box
from confounded_envs.rollouts.spaces import count_actions, from_rows, to_rows, width
from confounded_envs.support import Array, require, warn

INFOS = {"W": "w", "Z": "z", "U": "u", "recommendation": "recommendation"}
#: Fields that are written to the infos only where a Dataset has them.
FURTHER = ("instrument", "mediator", "randomized", "propensity", "advised")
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

    further = [name for name in FURTHER if getattr(data, name) is not None and getattr(data, name).size]
    if not data.randomized.any():
        further = [name for name in further if name not in ("randomized", "advised")]
    if "jpeg_encoding" in inspect.signature(minari.create_dataset_from_buffers).parameters:
        details = {"jpeg_encoding": False, **details}
    buffers = []
    for episode, (start, length) in enumerate(zip(data.starts, data.lengths, strict=True)):
        rows, last = slice(start, start + length), np.arange(length) == length - 1
        infos = {key: with_final(name, episode, rows) for key, name in INFOS.items() if getattr(data, name) is not None}
        infos |= {"O_0": np.tile(data.o0[episode], (length + 1, 1)), "t": np.arange(length + 1)}
        infos |= {name: with_final(name, episode, rows) * 1.0 for name in further}
        if details.get("data_format") not in (None, "hdf5"):  # Minari cannot read a flat array back from Arrow.
            infos = {key: value.reshape(len(value), value[0].size) for key, value in infos.items()}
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
            env=env if _has_plain_spec(env) else None,
            observation_space=space,
            action_space=gym.spaces.Discrete(data.n_actions),
            **details,
        )
    extras = {
        name: getattr(data, name).tolist()
        for name in ("group", "probability", "weight")
        if getattr(data, name) is not None
    }
    own = {"settings": data._settings(), "final": list(data.final), "extras": extras, "further": further}
    made.storage.update_metadata({METADATA_KEY: json.dumps(own)})
    return made


def _has_plain_spec(env: Any) -> bool:
    """A spec that holds a function cannot be stored."""
    try:
        return env is not None and (env.spec is None or bool(env.spec.to_json()))
    except (TypeError, ValueError):
        warn("the environment's spec is not plain JSON, so the dataset is stored without it")
        return False


def _in_stored_order(space: gym.Space[Any], stored: dict[str, Any]) -> gym.Space[Any]:
    """Minari sorts a ``Dict``'s keys when it loads one, but stores them in their own order."""
    parts = stored.get("subspaces")
    if isinstance(space, gym.spaces.Dict) and parts:
        return gym.spaces.Dict([(key, _in_stored_order(space[key], part)) for key, part in parts.items()])
    if isinstance(space, gym.spaces.Tuple) and parts:
        return gym.spaces.Tuple(_in_stored_order(*pair) for pair in zip(space, parts, strict=True))
    return space


def from_minari(dataset: Any) -> Dataset:
    minari = require("minari", "minari")
    dataset = minari.load_dataset(dataset) if isinstance(dataset, str) else dataset
    own = json.loads(dataset.storage.metadata.get(METADATA_KEY, "{}"))
    parts: dict[str, list[Any]] = defaultdict(list)
    ids, stored = [], json.loads(Path(dataset.storage.data_path, "metadata.json").read_bytes()).get("observation_space")
    space = _in_stored_order(dataset.observation_space, json.loads(stored) if isinstance(stored, str) else {})
    for episode in dataset.iterate_episodes():
        length, infos = len(episode), episode.infos or {}
        if "recommendation" not in infos:
            raise ValueError(
                "this Minari dataset has no recommendation in its infos: collect it with record_infos=True"
            )
        columns = {name: np.asarray(infos[key]) for key, name in INFOS.items() if key in infos}
        columns |= {name: np.asarray(infos[name]) for name in own.get("further", ())}
        for name in columns.keys() & {"recommendation", "randomized", "propensity", "advised"}:
            columns[name] = columns[name].ravel()
        columns["observation"] = to_rows(space, episode.observations, length + 1)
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
