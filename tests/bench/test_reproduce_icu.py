import json

import pytest
from bench_records import failure, record
from helpers import real_data

from agents.bench import icu, reproduce
from agents.bench.report import table_of


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
def test_the_fifth_table_is_of_the_icu_file(superrl, monkeypatch):
    # The simulations have a test of their own.
    monkeypatch.setattr(reproduce, "run_benchmark", lambda *_, **__: table_of([record()]))
    monkeypatch.setattr(reproduce, "PAPER", {})
    monkeypatch.setattr(icu, "SPLITS", 2)
    printed = superrl("reproduce", "--quick", "--icu-data", real_data("icu.csv"), "--workers", 1, "--json").stdout
    rows = json.loads(printed)["icu"]
    assert [row["policy"] for row in rows] == ["S only", "S, Z", "super"]
    for row in rows:
        assert (row["runs"], row["observed"]) == (2, pytest.approx(85.84, abs=0.01))
        assert 84 < row["ours"] < 90


def test_no_table_is_printed_if_a_simulation_failed(superrl, monkeypatch):
    monkeypatch.setattr(reproduce, "run_benchmark", lambda *_, **__: table_of([record(), failure(problem=1)]))
    assert "1 of 2 runs failed. The first is A's: ValueError: no" in superrl("reproduce", status=2).stderr
