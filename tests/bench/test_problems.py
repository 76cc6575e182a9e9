"""Which problems and agents a configuration runs."""

import pytest

from agents.bench.config import expand

CLINIC = {"id": "ConfoundedClinic-v0", "admitted": [1000, 1003, 1004], "quick": {"admitted": [1003]}}
AGENTS = {"follow": "FollowRecommendation", "random": "RandomPolicy"}


def runs(block=CLINIC, quick=False, settings=None, **choices):
    config = {"seeds": 1, "agents": AGENTS, "environments": [block, {"id": "ConfoundedToy-v0"}], **(settings or {})}
    return expand(config, {}, quick, None, **choices)


def problems(*arguments, **choices):
    return [run.parameters.get("problem") for run in runs(*arguments, only=["follow"], **choices)]


def test_a_block_lists_its_problems():
    assert problems() == [1000, 1003, 1004, None]
    assert problems(quick=True) == [1003, None]
    assert problems(CLINIC | {"quick": {"problems": [1001, 1003]}}, quick=True) == [1003, None]


def test_a_range_keeps_the_suites_own_problems_or_gives_those_for_development():
    assert problems(problems="1001:1004") == problems(quick=True, problems=(1001, 2000)) == [1003, 1004]
    assert problems(problems="2:4") == [2, 3, 4]
    assert problems(CLINIC | {"development": [1, 3, 8]}, problems="2:1000") == [3, 8, 1000]
    assert problems({"id": CLINIC["id"], "parameters": {"problem": [0, 1]}}, problems="5:6") == [5, 6]


def test_neither_the_version_nor_a_choice_changes_a_run():
    chosen = runs(settings={"version": 7}, only=["random"], problems="1003:1003")
    assert len(chosen) == 1
    assert chosen[0] in runs()


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"problems": "7"}, "the first and the last"),
        ({"problems": "9:3"}, "the last problem must be"),
        ({"problems": "2000:2001"}, "no block has a generated problem from 2000 to 2001"),
        ({"only": ["folow"]}, "did you mean 'follow'"),
        ({"block": CLINIC | {"problems": [0, 1]}}, "not both"),
        ({"block": CLINIC | {"admitted": []}}, "admitted takes a list"),
        ({"block": CLINIC | {"development": [1000]}}, "from 0 to 999"),
        ({"settings": {"task": "estimate"}}, "did you mean 'estimation'"),
    ],
)
def test_a_mistake_names_its_cause(choices, message):
    with pytest.raises(ValueError, match=message):
        runs(**choices)
