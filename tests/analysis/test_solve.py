"""Static problems, against known answers and against brute force."""

import functools
import json
import pickle
import random
from itertools import combinations, permutations

import networkx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xorcast.analysis import Problem, RelayProblem, family, read_problem, solve, verify
from xorcast.analysis.program import NEVER, Deadline
from xorcast.analysis.static import acyclic, minrank
from xorcast.analysis.static.batch import Batch, saving_of
from xorcast.analysis.static.trial import checked_step
from xorcast.codec import InputError, JobError
from xorcast.testing import check_code, problems

from tests.support.paths import DATA

AMPLE = {"time_limit": 120}


def instance(name):
    return read_problem(DATA / "instances" / f"{name}.json")


def as_relay(problem, weight=1):
    graph = problem.compressed_graph()
    return RelayProblem([[weight * graph.has_edge(a, b) for b in problem.users] for a in problem.users])


def decodes(problem, messages, wants=None):
    """Gaussian elimination, apart from the product's decoder."""
    bit = {packet: 1 << number for number, packet in enumerate(problem.packets)}
    for user, wanted in (wants or problem.wants).items():
        basis = []
        for vector in [*(bit[p] for p in problem.has[user]), *(sum(bit[p] for p in message) for message in messages)]:
            if rest := functools.reduce(lambda v, row: min(v, v ^ row), basis, vector):
                basis.append(rest)
        if any(functools.reduce(lambda v, row: min(v, v ^ row), basis, bit[p]) for p in wanted):
            return False
    return True


def assert_sound(problem, solution):
    witness = solution.witness
    assert decodes(problem, solution.messages)
    assert len(solution.messages) == solution.slots >= solution.lower_bound == len(witness.packets)
    assert networkx.is_directed_acyclic_graph(witness.demand_graph())
    for user in witness.users:
        assert set(witness.wants[user]) <= set(problem.wants[user])
        assert set(witness.has[user]) == set(problem.has[user]) & set(witness.packets)


def assert_answers(problem, answers):
    for code in answers.keys() - {"lower_bound"}:
        solution = solve(problem, code=code, **AMPLE)
        assert (solution.lower_bound, solution.slots, solution.optimal) == (answers["lower_bound"], answers[code], True)
        assert_sound(problem, solution)


@pytest.mark.parametrize("path", sorted((DATA / "instances").iterdir()), ids=lambda path: path.stem)
def test_known_instances(path):
    assert_answers(read_problem(path), json.loads(path.read_text())["answers"])


def test_all_graphs_of_up_to_four_users():
    lines = (DATA / "all_graphs_to_4_users.jsonl").read_text().splitlines()
    assert len(lines) == 238
    for case in map(json.loads, lines):
        sides = {side: {user: entry[side] for user, entry in case["users"].items()} for side in ("wants", "has")}
        assert_answers(Problem(**sides), case["answers"])


def random_problem(users, packets, share, seed=0, wanters=1):
    coin, names = random.Random(seed), [f"u{number}" for number in range(users)]
    wants, has = {name: [] for name in names}, {name: [] for name in names}
    for packet in range(packets):
        owners = {names[packet % users], *coin.sample(names, coin.randrange(min(wanters, users)))}
        for name in names:
            if name in owners or coin.random() < share:
                (wants if name in owners else has)[name].append(f"p{packet}")
    return Problem(wants=wants, has=has)


small_problems = problems(max_users=5, max_packets=5)


@given(small_problems)
def test_small_problems_match_brute_force(problem):
    solution = solve(problem, **AMPLE)
    assert_sound(problem, solution)
    subsets = [s for size in range(1, 6) for s in combinations(problem.packets, size)]
    if solution.slots > solution.lower_bound:
        assert not any(decodes(problem, code) for code in combinations(subsets, solution.slots - 1))
    kept = []
    for order in permutations(problem.users):
        first = {p: p in problem.wants[u] for u in reversed(order) for p in (*problem.wants[u], *problem.has[u])}
        kept.append(sum(first.values()))
    assert solution.lower_bound == max(kept)


@settings(max_examples=60)
@given(problems(max_users=8, max_packets=9))
def test_cyclic_schedules_match_brute_force(problem):
    def is_cycle(packets):
        return all(packets & set(problem.has[u]) for u in problem.users if packets & set(problem.wants[u]))

    cycles = [c for size in range(2, 10) for c in map(frozenset, combinations(problem.packets, size)) if is_cycle(c)]

    @functools.cache
    def most(left):
        return max((1 + most(left - cycle) for cycle in cycles if cycle <= left), default=0)

    solution = solve(problem, code="cyclic", **AMPLE)
    assert (solution.slots, solution.optimal) == (len(problem.packets) - most(frozenset(problem.packets)), True)
    assert {step.kind for step in solution.steps} <= {"direct", "cycle"}


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_for_many_users_agrees_with_that_for_few(monkeypatch, seed):
    problem = random_problem(11, 18, 0.25, seed, wanters=2)
    expected = solve(problem, code="cyclic", **AMPLE).lower_bound
    monkeypatch.setattr(acyclic, "_SUBSET_USERS_MAX", 0)
    monkeypatch.setattr(acyclic, "_RESTARTS", seed % 2)
    solution = solve(problem, code="cyclic", **AMPLE)
    assert (solution.lower_bound, solution.bound_is_exact) == (expected, True)


def test_figure_1_is_acyclic_with_the_links_of_appendix_e():
    problem = instance("paper_fig1")
    assert problem.is_acyclic()
    assert sorted(problem.compressed_graph().edges(data="weight")) == [("u1", "u3", 1), ("u3", "u2", 1)]
    assert "acyclic" in solve(problem).proof


@given(small_problems)
def test_the_compressed_graph_has_a_cycle_when_the_demand_graph_does(problem):
    assert problem.is_acyclic() == networkx.is_directed_acyclic_graph(problem.demand_graph())


def test_each_pruning_operation():
    problem = Problem(wants={"a": ["A"], "b": ["B"], "c": ["A"]}, has={"a": ["B"], "b": ["A"]})
    assert not problem.is_acyclic()
    assert problem.pruned(packets=["B"]).packets == problem.pruned(users=["b"]).packets == ("A",)
    unlinked = problem.pruned(links=[("A", "a")])
    assert (unlinked.packets, unlinked.is_acyclic()) == (("B", "A"), True)
    with pytest.raises(InputError, match="not in the problem"):
        problem.pruned(links=[("B", "a")])


def test_greedy_fails_on_the_first_counterexample():
    problem = instance("paper_counterexample_a")
    assert 2 + solve(problem.pruned(packets=["B", "D", "E"]), code="cyclic").slots == 6
    assert solve(problem, code="cyclic", **AMPLE).slots == 5


def test_the_papers_seven_messages_decode():
    problem, messages = (
        instance("paper_counterexample_b"),
        tuple(map(tuple, ["EGF", "HE", "HD", "ABH", "CB", "CG", "CID"])),
    )
    wanters, holders = (
        {p: [u for u in side if p in side[u]] for p in problem.packets} for side in (problem.wants, problem.has)
    )
    decodings = {d.packet: d.messages for d in checked_step("linear", messages, wanters, holders).decodings}
    assert decodings["I"] == (0, 1, 2, 5, 6)
    assert len(decodings) == 9
    with pytest.raises(JobError, match="cannot decode"):
        checked_step("linear", messages[:-1], wanters, holders)


@pytest.mark.parametrize(("weight", "cyclic"), [(1, 8), (10**6, 7_500_000)])
def test_the_second_counterexample_as_a_relay(weight, cyclic):
    problem = as_relay(instance("paper_counterexample_b"), weight)
    solutions = [solve(problem, code=code, **AMPLE) for code in ("cyclic", "linear")]
    assert [(s.slots, s.total_slots, s.optimal) for s in solutions] == [
        (n, n + 9 * weight, True) for n in (cyclic, 7 * weight)
    ]
    assert all(sum(step.repeats * len(step.messages) for step in s.steps) == s.slots for s in solutions)


@pytest.mark.parametrize("weight", [10**8, 10**9])
def test_a_link_of_one_packet_beside_huge_ones(weight):
    heavy = as_relay(instance("paper_counterexample_a"), weight)
    for light in set(permutations(heavy.users, 2)) - heavy.links.keys():
        problem = RelayProblem(
            [[heavy.links.get((a, b), int((a, b) == light)) for b in heavy.users] for a in heavy.users]
        )
        solution = solve(problem, code="cyclic", **AMPLE)
        assert solution.optimal
        assert solution.slots == solution.lower_bound in (5 * weight, 5 * weight + 1)


def relay_of(users, links):
    return RelayProblem([[links.get((a, b), 0) for b in range(users)] for a in range(users)])


def test_disjoint_cycles_save_their_lightest_links():
    links = {(0, 1): 4, (1, 2): 9, (2, 0): 5, (2, 3): 7, (3, 2): 4, (3, 4): 1, (4, 5): 6, (5, 3): 8, (5, 6): 4}
    solution = solve(relay_of(7, links))
    assert (solution.packets, solution.slots, solution.total_slots) == (48, 39, 87)
    assert "disjoint (Theorem 4)" in solution.proof
    assert solution.witness.is_acyclic()


@pytest.mark.parametrize("words", ["sends to", "receives from"])
def test_one_partner_for_each_user(words):
    links = {(user, (user + 1) % 60): 10**9 - user for user in range(60)} | {(60, 0): 5}
    solution = solve(relay_of(61, links if words == "sends to" else {link[::-1]: n for link, n in links.items()}))
    assert solution.packets - solution.slots == 10**9 - 59
    assert words in solution.proof


@given(st.lists(st.integers(0, 10**6), min_size=6, max_size=6))
def test_three_relay_users_follow_appendix_f(counts):
    links = dict(zip(permutations(range(3), 2), counts, strict=True))
    surplus = [links[a, (a + 1) % 3] - links[(a + 1) % 3, a] for a in range(3)]
    pairs = sum(min(links[a, b], links[b, a]) for a, b in combinations(range(3), 2))
    solution = solve(relay_of(3, links), code="cyclic")
    assert solution.slots == solution.lower_bound == sum(counts) - pairs - max(min(surplus), -max(surplus), 0)


def test_two_users_save_their_lighter_link():
    solution = solve(Problem(wants={"a": [*"ABCX"], "b": [*"DEX"]}, has={"a": [*"DE"], "b": [*"ABC"]}))
    assert solution.slots == 4
    assert "two users" in solution.proof


@pytest.mark.slow
def test_at_the_time_limit_the_code_still_decodes_and_is_not_called_optimal():
    problem = random_problem(50, 1000, 0.5)
    solution = solve(problem, time_limit=0)
    assert_sound(problem, solution)
    assert (solution.optimal, solution.proof, solution.bound_is_exact) == (False, None, False)
    assert solution.slots < 260
    assert "a longer --time-limit may narrow" in solution.advice


def ring(size):
    """Each user wants one packet, and holds those of its two neighbours."""
    users = [1 << user for user in range(size)]
    return Batch(users, [users[user - 1] | users[(user + 1) % size] for user in range(size)], [1] * size)


@pytest.mark.parametrize("size", [5, 6, 7])
@pytest.mark.parametrize("bound", [[], [0, 2]])
def test_the_exhaustive_search_goes_from_no_code_to_the_shortest(size, bound):
    code, optimal = minrank.shortest_code(ring(size), bound, size, NEVER)
    assert (saving_of(code), optimal) == (size // 2, True)
    assert minrank.shortest_code(ring(size), bound, size - size // 2, NEVER) == (None, True)


class Countdown(Deadline):
    """Passes once it has been read a number of times, whatever the machine's speed."""

    def __init__(self, readings):
        super().__init__(0)
        self.readings = readings

    @property
    def seconds_left(self):
        self.readings -= 1
        return 0.001 if self.readings >= 0 else 0.0

    def share(self, fraction):
        return self


@pytest.mark.parametrize("readings", [0, 20, 40, 500], ids=["at_once", "building", "built", "searching"])
def test_the_exhaustive_search_stops_at_its_deadline_and_claims_no_proof(readings):
    # Whether 40 users who each hold half of the packets can do with 10 slots is far beyond the solver.
    coin, users = random.Random(0), [1 << user for user in range(40)]
    batch = Batch(users, [coin.getrandbits(40) & ~user for user in users], [1] * 40)
    assert minrank.shortest_code(batch, [], 11, Countdown(readings)) == (None, False)


def test_the_clique_search_and_the_dense_code_give_sound_codes():
    for problem in (random_problem(30, 300, 0.6), random_problem(12, 120, 1, wanters=12)):
        assert_sound(problem, solve(problem, time_limit=2))


@pytest.mark.parametrize("code", ["cyclic", "linear"])
def test_our_own_codes_pass_the_check_that_users_get(code):
    check_code(lambda problem: solve(problem, code=code, **AMPLE).messages, examples=60)


@given(small_problems, st.data())
def test_verify_agrees_with_gaussian_elimination(problem, data):
    messages = data.draw(st.lists(st.sets(st.sampled_from(problem.packets)), max_size=5))
    missing = {
        user: lacking
        for user in problem.users
        if (lacking := tuple(p for p in problem.wants[user] if not decodes(problem, messages, {user: [p]})))
    }
    verdict = verify(problem, messages)
    assert (bool(verdict), verdict.missing) == (not missing, missing)


def test_verify_says_who_cannot_decode_what():
    problem = Problem(wants={"a": "x1", "b\x1b": "x2"}, has={"a": "x2"})
    assert str(verify(problem, [["x1", "x2"]])) == r"b\x1b cannot decode x2"
    assert verify(problem, ["x1", "x2"])
    assert verify(problem, ["x1[1]", "x2[1]", "x2[2]"], split=2).missing == {"a": ("x1",)}
    for messages, cause in (([["x1"], ["x3"]], "message 2 names 'x3'"), (None, "list of messages"), ([5], "of names")):
        with pytest.raises(InputError, match=cause):
            verify(problem, messages)


def test_more_time_is_advised_only_where_it_can_help():
    # Each of the 5-cycle's packets comes 13 times, which is too many for the exhaustive search.
    cycle = family("cycle", 5)
    wants, has = (
        {u: [f"{p}.{n}" for p in side[u] for n in range(13)] for u in side} for side in (cycle.wants, cycle.has)
    )
    solution = solve(Problem(wants=wants, has=has), **AMPLE)
    assert (solution.slots, solution.optimal) == (33, False)
    assert solution.advice.startswith("65 packets") and solution.advice.endswith("more time would not help")
    assert solve(cycle, time_limit=0).advice.endswith("try a longer --time-limit")
    assert solve(cycle, **AMPLE).advice is None


@settings(max_examples=20)
@given(small_problems)
def test_problems_and_solutions_are_plain_values(problem):
    for value in (problem, relay := as_relay(problem), solve(problem, **AMPLE), solve(relay, **AMPLE)):
        assert {pickle.loads(pickle.dumps(value))} == {value}
    assert Problem(wants={u: p[::-1] for u, p in reversed(problem.wants.items())}, has=problem.has) == problem
    assert problem.pruned(packets=problem.packets[0]) != problem


def test_a_graph_gives_its_problem():
    graph = networkx.DiGraph([(1, 2), (2, 3)])
    problem = Problem.from_graph(graph)
    assert problem == Problem(wants={"1": "x1", "2": "x2", "3": "x3"}, has={"1": "x2", "2": "x3"})
    assert list(problem.compressed_graph().edges) == [("1", "2"), ("2", "3")]
    assert Problem.from_graph(graph.to_undirected()).has["2"] == ("x1", "x3")


@pytest.mark.parametrize(
    "arguments", [("ring", 5), ("cycle",), ("cycle", 10**9), ("caching", 200, 99), ("neighbours", 4, 2, 2)]
)
def test_a_family_that_does_not_exist_is_refused(arguments):
    with pytest.raises(InputError):
        family(*arguments)
