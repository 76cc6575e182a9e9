import pandas as pd
import pytest

import agents


class Follows:
    def __init__(self, explanation):
        self.explanation = explanation

    def act(self, history):
        return history.recommendation

    def explain(self):
        if self.explanation is None:
            raise NotImplementedError("later")
        return self.explanation


@pytest.mark.slow
def test_a_run_records_the_winner_of_any_agent_that_names_one(tmp_path):
    explanations = {"named": {"winner": "trees"}, "silent": {}, "text": "it follows", "raises": None}
    given = {name: {"class": Follows, "explanation": each} for name, each in explanations.items()}
    grid = {"seeds": 1, "sizes": [10], "episodes": 20, "environments": [{"id": "ConfoundedToy-v0"}]}
    agents.run_benchmark(grid, tmp_path, agents=given | {"plain": "RandomPolicy"}, workers=1)
    runs = pd.read_csv(agents.write_report(tmp_path)[0])
    assert runs.status.tolist() == ["ok"] * 5
    assert runs.winner.fillna("").tolist() == ["trees", "", "", "", ""]
    assert "NotImplementedError: later" in runs.warnings[3]
