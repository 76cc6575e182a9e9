"""Datasets to and from Minari. Each info has one more row than there are steps, as Minari's own collector writes."""

from __future__ import annotations

import inspect
import json
import warnings
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from confounded_envs.data.episode_arrays import EpisodeArrays, Log
from confounded_envs.data.images import as_rows, columns_in, holds_images, image_type, packed
from confounded_envs.data.reference_scores import reference_scores
from confounded_envs.data.tasks import check_same_task
from confounded_envs.envs.registry import ENV_IDS
from confounded_envs.rollouts.sources import observation_space_of
from confounded_envs.rollouts.spaces import categorical_columns, count_actions, from_rows, space_to_json, to_rows, width
from confounded_envs.support import Array, require, warn
from confounded_envs.support.gym_types import SingleOrVector
from confounded_envs.wrappers.layers import step_limit

if TYPE_CHECKING:
    from minari import EpisodeData, MinariDataset

INFOS = {"W": "w", "Z": "z", "U": "u", "recommendation": "recommendation"}
#: Fields that are written to the infos only where a Dataset has them.
FURTHER = ("instrument", "mediator", "randomized", "propensity", "advised", "allowed", "blank", "guard", "unfamiliar")
#: Those of a whole episode, repeated in each of its infos. Minari's own operations keep infos, and lose metadata.
OF_EPISODES = ("truncated", "timed_out", "group", "probability", "weight", "survival")
#: The fields that have columns. Arrow gives every other one a column too.
WIDE = ("observation", "w", "z", "u", "instrument", "mediator", "allowed", "blank", "guard", "survival")
#: The observation's own columns, where a ``Dict`` makes their order depend on how Minari loads it.
COLUMNS = "observation_columns"
SCORES = ("ref_min_score", "ref_max_score")
METADATA_KEY = "confounded_envs"


def to_minari(
    data: EpisodeArrays, dataset_id: str, env: SingleOrVector | None, details: dict[str, Any]
) -> MinariDataset:
    minari = require("minari", "minari")
    if not (columns := columns_in(data.observation)):
        raise ValueError("Minari needs an observation, and this Dataset has no state columns")
    space = _space_of(data.observation) if env is None else observation_space_of(env)
    task = env
    if isinstance(env, gym.vector.VectorEnv):
        env = env.envs[0] if isinstance(env, gym.vector.SyncVectorEnv) else None
    if width(space) != columns:
        raise ValueError(f"the environment's observations, {space}, are not those of this Dataset")
    if task is not None and (limit := step_limit(task, reached=data.horizon)) and limit != data.horizon:
        warn(f"the environment's horizon is {limit}, and the log's {data.horizon}: its reference scores may not apply")
    scores = {name: details.pop(name) for name in SCORES if details.get(name) is not None}
    if "expert_policy" in details:
        details = details | scores
        scores = {}
    elif task is not None:
        scores = reference_scores(task, scores)

    def with_final(name: str, episode: int, rows: slice) -> Array:
        """Where the Dataset does not know what followed the last step, that step is repeated."""
        steps = getattr(data, name)[rows]
        after = data.final[name][episode : episode + 1] if name in data.final else steps[-1:]
        return np.concatenate([steps, after.astype(steps.dtype)])

    further = [name for name in FURTHER if getattr(data, name) is not None and getattr(data, name).size]
    if not data.randomized.any() and data.propensity is None:
        further = [name for name in further if name not in ("randomized", "advised")]
    if "jpeg_encoding" in inspect.signature(minari.create_dataset_from_buffers).parameters:
        details = {"jpeg_encoding": False, **details}
    buffers = []
    for episode, (start, length) in enumerate(zip(data.starts, data.lengths, strict=True)):
        rows = slice(start, start + length)
        last = np.arange(length) == length - 1
        infos = {key: with_final(name, episode, rows) for key, name in INFOS.items() if getattr(data, name) is not None}
        infos |= {"O_0": np.tile(data.o0[episode], (length + 1, 1)), "t": np.arange(length + 1)}
        infos |= {name: with_final(name, episode, rows) * 1.0 for name in further}
        own = {name: getattr(data, name)[episode] for name in OF_EPISODES if getattr(data, name) is not None}
        infos |= {name: np.repeat(np.array([value], dtype=float), length + 1, axis=0) for name, value in own.items()}
        observations = as_rows(with_final("observation", episode, rows))
        if _holds_dict(space) and not holds_images(data.observation):
            infos[COLUMNS] = observations
        cut = data.truncated[episode] or data.timed_out[episode]
        if details.get("data_format") not in (None, "hdf5"):  # Minari cannot read a flat array back from Arrow.
            infos = {key: value.reshape(len(value), value[0].size) for key, value in infos.items()}
        buffers.append(
            minari.data_collector.EpisodeBuffer(
                observations=from_rows(space, observations),
                actions=data.action[rows],
                rewards=data.reward[rows],
                terminations=last & ~cut,
                truncations=last & cut,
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
    own = {"settings": data._settings(), "final": list(data.final), "images": holds_images(data.observation)}
    made.storage.update_metadata({METADATA_KEY: json.dumps(own), **scores})
    return made


def _space_of(observations: Array) -> gym.Space:
    if observations.dtype.names:
        return gym.spaces.Dict([(name, _space_of(observations[name])) for name in observations.dtype.names])
    if holds_images(observations):
        return gym.spaces.Box(0, 255, observations.shape[1:], np.uint8)
    return gym.spaces.Box(-1e150, 1e150, observations.shape[1:], np.float64)


def _holds_dict(space: gym.Space) -> bool:
    return isinstance(space, gym.spaces.Dict) or (isinstance(space, gym.spaces.Tuple) and any(map(_holds_dict, space)))


def _has_plain_spec(env: SingleOrVector | None) -> bool:
    """A spec that holds a function cannot be stored."""
    try:
        return isinstance(env, gym.Env) and (env.spec is None or bool(env.spec.to_json()))
    except (TypeError, ValueError):
        warn("the environment's spec is not plain JSON, so the dataset is stored without it")
        return False


def _in_stored_order(space: gym.Space, stored: dict[str, Any]) -> gym.Space:
    """Minari sorts a ``Dict``'s keys when it loads one, but stores them in their own order."""
    parts = stored.get("subspaces")
    if isinstance(space, gym.spaces.Dict) and parts:
        return gym.spaces.Dict([(key, _in_stored_order(space[key], part)) for key, part in parts.items()])
    if isinstance(space, gym.spaces.Tuple) and parts:
        return gym.spaces.Tuple(_in_stored_order(*pair) for pair in zip(space, parts, strict=True))
    return space


def _sources(minari: ModuleType, dataset: MinariDataset) -> list[MinariDataset]:
    """The dataset or, for one that Minari combined, those of its parts that are still here."""
    local = minari.list_local_datasets() if (names := dataset.storage.metadata.get("combined_datasets", ())) else ()
    return [dataset, *(each for name in names if name in local for each in _sources(minari, minari.load_dataset(name)))]


def _own_metadata(sources: list[MinariDataset]) -> dict[str, Any]:
    found = [
        json.loads(each.storage.metadata[METADATA_KEY]) for each in sources if METADATA_KEY in each.storage.metadata
    ]
    if len({json.dumps(each["settings"]["schema"]) for each in found}) > 1:
        raise ValueError("this Minari dataset combines tables whose columns or labels differ: read each with like=")
    for each in found[1:]:
        check_same_task(found[0]["settings"].get("task"), each["settings"].get("task"), "this Minari dataset's parts")
    if len(found) < 2:
        return found[0] if found else {}
    horizon = max(each["settings"]["horizon"] for each in found)
    return {**found[0], "settings": {**found[0]["settings"], "horizon": horizon}, "extras": {}}


def _observation_space(sources: list[MinariDataset]) -> gym.Space:
    """In the order of the first dataset that was not combined: combining stores the sorted one."""
    first = next((each for each in sources if not each.storage.metadata.get("combined_datasets")), sources[0])
    stored = json.loads(Path(first.storage.data_path, "metadata.json").read_bytes()).get("observation_space")
    return _in_stored_order(first.observation_space, json.loads(stored) if isinstance(stored, str) else {})


def _stated_limit(dataset: MinariDataset) -> int | None:
    """From the stored spec's own numbers, or from one of our ids. No other entry point is imported."""
    if (spec := dataset.env_spec) is None:
        return None
    limits = [spec.max_episode_steps, spec.kwargs.get("horizon")]
    limits += [(wrapper.kwargs or {}).get("horizon") for wrapper in spec.additional_wrappers]
    if spec.id in ENV_IDS:
        known = {name: value for name, value in spec.kwargs.items() if name != "model"}
        limits.append(step_limit(gym.make(spec.id, **known)))
    return min((limit for limit in limits if isinstance(limit, int)), default=None)


def _episode_arrays(
    episode: EpisodeData, space: gym.Space, final: list[str] | None, images: np.dtype | None
) -> dict[str, Any]:
    length = len(episode)
    infos = episode.infos or {}
    if "recommendation" not in infos:
        raise ValueError("this Minari dataset has no recommendation in its infos: collect it with record_infos=True")
    names = (
        INFOS | {name: name for name in (*FURTHER, *OF_EPISODES)} | {"action_mask": "allowed", COLUMNS: "observation"}
    )
    columns = {name: np.asarray(infos[key]) for key, name in names.items() if key in infos}
    columns = {name: values if name in WIDE else values.ravel() for name, values in columns.items()}
    if "observation" not in columns:
        columns["observation"] = to_rows(space, episode.observations, length + 1)
    if images is not None:
        columns["observation"] = packed(columns["observation"], images)
    found = {"action": episode.actions, "reward": episode.rewards, "lengths": [length]}
    found["truncated"] = [not episode.terminations[-1]]
    found["o0"] = np.reshape(infos["O_0"][0], (1, -1)) if "O_0" in infos else np.empty((1, 0))
    for name, values in columns.items():
        if len(values) != length + 1:
            raise ValueError(f"episode {episode.id} has {length} steps, so {name} needs {length + 1} rows")
        found[name] = values[:1] if name in OF_EPISODES else values[:-1]
        if name in (("observation", *INFOS.values()) if final is None else final):
            found[f"final.{name}"] = values[-1:]
    return found


def from_minari(kind: type[Log], dataset: MinariDataset | str) -> Log:
    minari = require("minari", "minari")
    dataset = minari.load_dataset(dataset) if isinstance(dataset, str) else dataset
    sources = _sources(minari, dataset)
    own = _own_metadata(sources)
    space = _observation_space(sources)
    images = None if own and not own.get("images") else image_type(space)
    episodes = {
        int(each.id): _episode_arrays(each, space, own.get("final"), images) for each in dataset.iterate_episodes()
    }
    if len(kinds := {frozenset(each) for each in episodes.values()}) > 1:
        partial = sorted(frozenset.union(*kinds) - frozenset.intersection(*kinds))
        raise ValueError(f"only some episodes of this Minari dataset have {', '.join(partial)}: read its parts apart")
    arrays: dict[str, Any] = {
        name: np.concatenate([each[name] for each in episodes.values()]) for name in next(iter(kinds))
    }
    if own:
        # Releases 0.1 and 0.2 kept these in the metadata.
        arrays |= {name: np.array(values)[list(episodes)] for name, values in own.get("extras", {}).items()}
        arrays |= {
            f"final.{name}": np.empty((len(episodes), 0)) for name in own["final"] if f"final.{name}" not in arrays
        }
        return kind._assemble(arrays, own["settings"])
    if len(sources) == 1 and dataset.storage.metadata.get("combined_datasets"):
        warn("the parts of this combined Minari dataset are gone, and with them any names of columns and actions")
    final = {name[6:]: arrays.pop(name) for name in list(arrays) if name.startswith("final.")}
    limit = _stated_limit(dataset)
    return kind(
        **arrays,
        final=final,
        n_actions=count_actions(dataset.action_space),
        horizon=max(limit or 0, int(arrays["lengths"].max())),
        open_ended=limit is None,
        categorical=categorical_columns(space),
        space=space_to_json(space),
    )
