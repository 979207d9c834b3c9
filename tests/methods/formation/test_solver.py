import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosaik_dcop.errors import InfeasibleError, InputError, TooLargeError
from mosaik_dcop.methods.formation.solver import sums
from mosaik_dcop.methods.problems import solve
from mosaik_dcop.readers.bundled import bundled
from tests.methods.formation.feeders import brute_force, random_problem, worth
from tests.methods.formation.plain_model import plain_optimum

SEEDS = st.integers(0, 10**6)


def paper_case():
    return json.loads(bundled(".json")["formation-37-nodes"].read_text())


def assert_solves_to(problem, optimum, **options):
    if optimum is None:
        with pytest.raises(InfeasibleError, match="stuck closed"):
            solve(problem, **options)
        return
    solution = solve(problem, **options)
    assert solution.objective == pytest.approx(optimum)
    assert solution.bound == pytest.approx(optimum, abs=1e-5)
    assert worth(problem, solution.plan["closed"], solution.plan["served"]) == pytest.approx(
        optimum
    )


def test_the_papers_case_gets_the_optimum_of_the_papers_model():
    assert_solves_to(paper_case(), plain_optimum(paper_case()))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(SEEDS, st.integers(1, 22), st.integers(1, 3))
def test_radial_feeders_get_the_optimum_of_the_papers_model(seed, size, generators):
    problem = random_problem(seed, size, generators)
    assert_solves_to(problem, plain_optimum(problem))


@settings(derandomize=True, deadline=None, max_examples=12)
@given(SEEDS, st.integers(1, 2))
def test_loops_capacitors_and_dark_nodes_agree_with_brute_force(seed, generators):
    problem = random_problem(seed, 4, generators, ties=2, stuck=0.15, capacitors=True)
    assert_solves_to(problem, brute_force(problem), allow_dark=True)


def test_long_sums_that_get_their_own_variable_keep_the_optimum(monkeypatch):
    monkeypatch.setattr(sums, "_LONGEST", 3)
    problem = random_problem(1, 25, stuck=0) | {"voltage_tolerance": 0.003}
    assert_solves_to(problem, plain_optimum(problem))


def test_only_the_stuck_switches_that_prevent_a_plan_are_named():
    problem = paper_case()
    problem["nodes"][18]["p_kw"] = 300
    with pytest.raises(InfeasibleError, match="with load 725 stuck closed"):
        solve(problem)
    assert "725" not in solve(problem, allow_dark=True).plan["served"]


def test_stuck_lines_that_join_two_generators_are_named():
    problem = paper_case()
    for line in problem["lines"]:
        if line["to"] in ("703", "727", "744", "728"):
            line["switch"] = "closed"
    named = "with line 702-703 and line 703-727 and line 727-744 and line 744-728 stuck closed"
    with pytest.raises(InfeasibleError, match=named):
        solve(problem)


def test_without_a_generator_everything_stays_dark():
    solution = solve(paper_case() | {"generators": []})
    assert (solution.objective, solution.bound, solution.plan["served"]) == (0, 0, [])


def test_a_dense_mesh_is_refused_before_its_model_is_built():
    with pytest.raises(TooLargeError, match="Mark some ties"):
        solve(random_problem(0, 60, ties=60, stuck=0))


@pytest.mark.parametrize(
    ("table", "key", "value", "message"),
    [
        ("lines", "to", "7011", "lines[1].to: there is no node '7011'. Did you mean"),
        ("lines", "to", "701", "both ends are at node '701'"),
        ("nodes", "id", "701", "nodes[1].id: '701' repeats nodes[0].id"),
        ("nodes", "p_kw", -1, "nodes[1].p_kw"),
        ("nodes", "switch", "shut", "nodes[1].switch"),
        ("generators", "node", "702", "'702' repeats generators[0].node"),
    ],
)
def test_bad_input_is_refused_by_key(table, key, value, message):
    problem = paper_case()
    problem[table][1][key] = value
    with pytest.raises(InputError, match=re.escape(message)):
        solve(problem)


def test_the_plan_has_the_outputs_and_voltages_of_eqs_8_9_and_12():
    nodes = [{"id": name, "p_kw": 100, "q_kvar": 50} for name in "abcd"]
    lines = [{"from": a, "to": b, "r_ohm": 2, "x_ohm": 1} for a, b in ("ab", "cb", "cd")]
    lines[2]["switch"] = "open"
    generators = [{"node": "a", "p_max_kw": 999, "q_max_kvar": 999}]
    parts = {"nodes": nodes, "generators": generators, "lines": lines}
    plan = solve({"kind": "formation", "kv": 10, "voltage_tolerance": 0.05} | parts).plan
    assert plan["generation"] == {"a": {"p_kw": 300, "q_kvar": 150}}
    assert plan["microgrid"] == dict.fromkeys("abc", "a")
    assert plan["voltage_pu"] == pytest.approx({"a": 1, "b": 0.995, "c": 0.9925})


def test_the_bundled_case_says_that_its_faults_are_ours():
    assert "faulted and stuck lines are ours" in solve("formation-37-nodes").notes[0]
