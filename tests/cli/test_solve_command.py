"""What `xorcast solve` claims, and over which codes."""

import json

from xorcast.analysis import read_problem, verify

from tests.support.paths import DATA
from tests.support.programs import run

CYCLE = DATA / "instances/bidirectional_cycle_5.json"


def words(*arguments, **options):
    return " ".join(run("solve", *arguments, **options).stdout.split())


def test_a_vector_code_has_an_exact_rate(tmp_path):
    record = json.loads(run("solve", CYCLE, "--code=vector", "--json", "--plot", tmp_path / "plot.png").stdout)
    assert [record[key] for key in ("rate", "rate_bound", "split", "optimal", "slots")] == ["5/2", "5/2", 2, True, 3]
    assert verify(read_problem(CYCLE), record["messages"], split=2)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_claim_says_which_codes_it_ranges_over():
    scalar, vector = words(CYCLE), words(CYCLE, "--code=vector")
    assert "Optimal among linear codes" in scalar and "--code vector, which splits packets, may do better" in scalar
    assert "5 packets in 5/2 (2.50) slots" in vector and "Optimal among all codes" in vector
    assert "Optimal among all codes" in words("(1|2),(2|1)")
