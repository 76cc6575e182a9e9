"""Programs and files of earlier releases keep working. Each release wrote its own files in ``saved``, once."""

import json
import shutil

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import released
from helpers import ROOT

import agents
import confounded_envs as ce

SAVED = ROOT / "tests" / "saved"
V1 = SAVED / "v1"
#: The names, flags and ids of commits 78e10c2, ac976eb, ee85a2d and a2fc1cb.
SURFACES = {path.parent.name: json.loads(path.read_text()) for path in sorted(SAVED.glob("v*/surface.json"))}
every_release = pytest.mark.parametrize("version", SURFACES)
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
#: A pilot's seed of 0 let anyone foresee its draws, which was a wrong result. An explicit seed still repeats them.
NEW_DEFAULTS = {("pilot", "seed"): "None"}
#: No release's manual showed these.
NEVER_DOCUMENTED = {"agents.SuperAgent.outcome_"}
#: Nearest neighbours are nothing but their training rows, which a file may no longer hold.
NEED_THEIR_ROWS = {"neighbours", "neighbours_plan", "neighbour_projection"}


@every_release
def test_every_public_name_keeps_its_arguments(version):
    today = released.python_surface()
    promised = {name: old for name, old in SURFACES[version]["python"].items() if name not in NEVER_DOCUMENTED}
    assert sorted(set(promised) - set(today)) == []
    for name, old in promised.items():
        new = today[name]
        old = [[*each[:2], NEW_DEFAULTS.get((name.rpartition(".")[2], each[0]), each[2])] for each in old]
        positional = [each for each in old if each[1] in POSITIONAL]
        assert new[: len(positional)] == positional, name
        assert [each for each in old if each not in new] == [], name
        added = [each for each in new if each not in old and not each[1].startswith("VAR_")]
        assert [each for each in added if each[2] is None] == [], name


@every_release
def test_every_command_keeps_its_flags(version):
    today = released.command_surface()
    for name, old in SURFACES[version]["commands"].items():
        assert today[name]["arguments"] == old["arguments"]
        options = today[name]["options"]
        for flag, before in old["options"].items():
            assert options[flag]["is_flag"] == before["is_flag"], flag
            assert set(options[flag]["choices"]) >= set(before["choices"]), flag
        required = {flag for flag, now in options.items() if now["required"]}
        assert required <= {flag for flag, before in old["options"].items() if before["required"]}


@pytest.mark.parametrize("name", released.CLINICS)
def test_clinic_keeps_its_episodes_off_its_defaults(name):
    with np.load(SAVED / "v2" / "clinics.npz") as saved:
        np.testing.assert_allclose(released.clinic_rows(released.CLINICS[name]), saved[name], rtol=1e-9)


@pytest.mark.parametrize(("version", "env_id"), [(v, each) for v in SURFACES for each in SURFACES[v]["environments"]])
def test_every_id_keeps_its_arguments_and_its_episodes(version, env_id):
    assert released.environment_arguments(env_id).items() >= SURFACES[version]["environments"][env_id].items()
    with np.load(SAVED / version / "episodes.npz") as saved:
        expected = {key.partition(" ")[2]: saved[key] for key in saved if key.startswith(env_id)}
    today = released.seeded_episodes(env_id)
    assert today.keys() == expected.keys()
    for key, array in expected.items():
        # FrozenLake's own reward is a float in Gymnasium 1.1, and an integer later.
        assert today[key].dtype == array.dtype or (env_id, key) == ("ConfoundedFrozenLake-v0", "single.reward"), key
        np.testing.assert_allclose(today[key] * 1.0, array * 1.0, rtol=1e-9, atol=1e-12, err_msg=key)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", sorted(SAVED.glob("v*/*.policy")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_policy_takes_the_same_actions_and_saves_again(path, tmp_path):
    expected = json.loads((path.parent / "actions.json").read_text())[path.stem]
    data, agent = ce.Dataset.load(path.parent / expected["data"]), agents.load(path)
    assert agent.predict(data).tolist() == expected["actions"]
    assert repr(agent).startswith(type(agent).__name__)  # It fails if an argument added since has no value.
    if path.stem in NEED_THEIR_ROWS:
        with pytest.raises(ValueError, match="cannot act without training rows"):
            agent.save(tmp_path / "again")
        return
    agent.save(tmp_path / "again")
    assert agents.load(tmp_path / "again").predict(data).tolist() == expected["actions"]


def test_a_saved_dataset_opens_whole():
    data = ce.Dataset.load(V1 / "whole.dataset")
    assert data.observation.tolist() == [[1], [2], [3]]
    assert (data.reward.tolist(), data.lengths.tolist()) == ([0.5, -1, 2], [2, 1])
    assert (data.action.tolist(), data.recommendation.tolist()) == ([0, 1, 0], [1, 1, 0])
    assert np.hstack([data.z, data.w, data.u]).tolist() == [[4, 7, 10], [5, 8, 11], [6, 9, 12]]
    assert (data.o0.tolist(), data.truncated.tolist(), data.group.tolist()) == ([[13], [14]], [False, True], [0, 1])
    assert (data.probability.tolist(), data.final["observation"].tolist()) == ([0.25, 0.75], [[15], [16]])
    assert (data.n_actions, data.horizon, data.notes) == (3, 4, ("a note",))


def test_a_saved_dataset_of_version_2_opens_whole():
    data = ce.Dataset.load(SAVED / "v2" / "whole.dataset")
    assert (data.weight.tolist(), data.propensity.tolist(), data.open_ended) == ([2, 3], [0.25, 0, 0], True)
    assert np.hstack([data.instrument, data.mediator]).tolist() == [[4, 7], [5, 8], [6, 9]]
    assert (data.randomized.tolist(), data.advised.tolist()) == ([True, True, False], [True, False, True])
    schema = ce.Dataset.load(SAVED / "v2" / "table.dataset").schema
    assert (schema.labels, schema.minimize, schema.missing) == (("watch", "drug"), True, ((None, "-999"),))


def test_a_saved_dataset_of_version_3_opens_whole():
    data = ce.Dataset.load(SAVED / "v3" / "whole.dataset")
    assert (list(data.categorical), data.timed_out.tolist()) == ([True], [True, False])
    assert (data.allowed[:, 1].tolist(), data.blank[:, 0].tolist()) == ([False, True, True], [False, True, False])
    assert data.survival.tolist() == [[1, 0.5], [0, 0]]


def test_a_saved_dataset_of_version_4_opens_whole():
    data = ce.Dataset.load(SAVED / "v4" / "whole.dataset")
    view = data.observation["view"]
    assert (view.dtype, view.shape, view.ravel().tolist()) == (np.uint8, (3, 2, 2, 1), list(range(0, 240, 20)))
    assert (data.observation["floor"].tolist(), data.final["observation"]["floor"].tolist()) == ([1, 2, 300], [1, 2])
    assert (data.propensity.tolist(), data.randomized.tolist()) == ([1, 0.25, 0.5], [False, False, True])


def test_a_pilot_file_is_read_as_it_was(superrl):
    folder = SAVED / "v4"
    before = json.loads((folder / "pilot.json").read_text())
    today = json.loads(superrl("value", folder / "rule.policy", folder / "pilot.csv", "--running", "--json").stdout)
    for key in ("decision", "cases", "drawn", "gain", "low", "high"):
        assert today[key] == pytest.approx(before[key]), key


@every_release
def test_a_results_folder_is_still_reported(version, superrl, tmp_path):
    shutil.copytree(SAVED / version / "results", tmp_path / "results")
    superrl("report", "results", "--out", "report")
    before, today = pd.read_csv(SAVED / version / "results" / "runs.csv"), pd.read_csv("report/runs.csv")
    pd.testing.assert_frame_equal(today[before.columns], before)
    assert before.agent[0] in (tmp_path / "report" / "report.md").read_text()


@pytest.mark.parametrize(("name", "env_id"), [("pomdp", "ConfoundedPOMDP-v0"), ("cartpole", "ConfoundedCartPole-v0")])
def test_a_minari_dataset_opens_and_recovers_its_environment(name, env_id, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari", "0.5.4")  # Minari refuses what a later version of itself wrote.
    shutil.copytree(V1 / "minari", tmp_path / "minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    dataset = minari.load_dataset(f"{name}-v0")
    data, recovered = ce.Dataset.from_minari(dataset), ce.collect(dataset.recover_environment(), 2, seed=0)
    assert data.lengths.tolist() == recovered.lengths.tolist() == [2, 2]
    for field in ("observation", "reward", "z", "w"):
        np.testing.assert_allclose(getattr(recovered, field), getattr(data, field))
    assert recovered == ce.collect(gym.make(env_id, horizon=2), 2, seed=0)


@pytest.mark.parametrize(
    "spec",
    [spec for surface in SURFACES.values() for spec in surface["specs"]],
    ids=lambda spec: json.loads(spec)["id"],
)
def test_a_stored_spec_still_names_our_entry_points(spec):
    spec = gym.envs.registration.EnvSpec.from_json(spec)
    assert "recommendation" in gym.make(spec).reset(seed=0)[1]
    if spec.vector_entry_point:
        assert issubclass(gym.envs.registration.load_env_creator(spec.vector_entry_point), gym.vector.VectorEnv)
