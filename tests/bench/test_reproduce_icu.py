import json

import pytest
from helpers import real_data

from agents.bench import icu, reproduce


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
def test_the_fifth_table_is_of_the_icu_file(superrl, monkeypatch):
    monkeypatch.setattr(reproduce, "execute", lambda *_, **__: [])  # The simulations have a test of their own.
    monkeypatch.setattr(reproduce, "PAPER", {})
    monkeypatch.setattr(icu, "SPLITS", 2)
    printed = superrl("reproduce", "--quick", "--icu-data", real_data("icu.csv"), "--workers", 1, "--json").stdout
    rows = json.loads(printed)["icu"]
    assert [row["policy"] for row in rows] == ["S only", "S, Z", "super"]
    for row in rows:
        assert (row["runs"], row["observed"]) == (2, pytest.approx(85.84, abs=0.01))
        assert 84 < row["ours"] < 90
