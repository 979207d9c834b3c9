import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosaik_dcop.agents import Links, run_agents, spanning_tree
from mosaik_dcop.errors import InputError
from mosaik_dcop.methods.problems import solve
from mosaik_dcop.methods.restoration import solver as restoration
from mosaik_dcop.methods.restoration.solver import d2adp
from mosaik_dcop.methods.restoration.solver.agent import RegionAgent
from mosaik_dcop.methods.restoration.solver.network import network_of, split
from mosaik_dcop.methods.restoration.solver.subproblem import RegionResponse
from tests.methods.restoration.networks import generated, optimum, problem, worth

ALGORITHMS = ("d2adp-plus", "d2adp", "central")


def checked(case, **options):
    solution = solve(case, **options)
    assert worth(case, **solution.plan) == pytest.approx(solution.objective)
    return solution


@st.composite
def small_problems(draw):
    """With parallel lines, lines between sources, zeros, and regions that are not connected."""
    region = st.sampled_from("ABC")
    amount = st.integers(0, 24).map(lambda quarters: quarters / 4)
    weight = draw(st.sampled_from([st.integers(0, 9), amount]))
    sources = [(f"p{n}", 2 * draw(amount), draw(region)) for n in range(draw(st.integers(1, 2)))]
    count = draw(st.integers(3, 5))
    sinks = [(f"s{n}", draw(amount) / 2, draw(weight), draw(region)) for n in range(count)]
    ends = st.sampled_from(list(itertools.combinations([row[0] for row in sources + sinks], 2)))
    lines = [(*draw(ends), 1.5 * draw(amount)) for _ in range(draw(st.integers(4, 7)))]
    return problem(sources, sinks, lines, loss=draw(st.sampled_from([0.01, 0.25])))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(small_problems())
@pytest.mark.slow
def test_the_optimum_lies_between_plan_and_bound_in_every_iteration(case):
    best = optimum(case)
    for algorithm, iterations in (("d2adp-plus", 12), ("d2adp", 4)):
        solution = checked(case, algorithm=algorithm, iterations=iterations, gap=0)
        for plan, bound in solution.history:
            assert plan - 1e-6 <= best <= bound + 1e-6
    central = checked(case, algorithm="central", gap=0)
    assert central.objective == pytest.approx(best)
    assert central.bound == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("regions", [1, 7, 58])
def test_the_default_certifies_97_percent_at_any_split(regions):
    solution = checked(generated(0, sinks=56, sources=2, ties=9, regions=regions), gap=0.027)
    assert solution.objective >= 0.973 * solution.bound


def test_the_default_finds_what_the_central_milp_does_behind_weak_lines():
    case = generated(6, sinks=20, sources=2, ties=5, regions=4, line=0.35)
    best = checked(case, algorithm="central", gap=0).objective
    solution = checked(case)
    assert 0.98 * best <= solution.objective <= best <= solution.bound
    assert solution.objective > solution.history[0][0]


def test_starting_prices_see_a_weak_cut_line():
    """One price for the whole network would prove nothing here, since supply is ample."""
    sinks = [("near", 1, 1, "A")] + [(f"far{n}", 0.99, 5, "B") for n in range(4)]
    lines = [("p", "near", 99), ("near", "far0", 2)]
    lines += [(f"far{n}", f"far{n + 1}", 99) for n in range(3)]
    solution = checked(problem([("p", 99, "A")], sinks, lines), iterations=2)
    assert solution.history == ((11, 21), (11, 11))


def test_the_polyak_step_makes_the_region_with_the_source_export():
    case = problem(
        [("p", 3.1, "A")],
        [("a", 3, 1, "A"), ("b", 3, 9, "B")],
        [("p", "a", 4), ("a", "b", 4)],
    )
    solution = checked(case, algorithm="d2adp", cut_lines="agreed")
    assert solution.history[0] == (1, 10)
    assert (solution.objective, solution.bound) == (9, 9)
    assert solution.plan == {"closed": [0, 1], "served": ["b"]}


@pytest.mark.parametrize("algorithm", ["d2adp-plus", "d2adp"])
def test_a_run_that_stops_early_has_the_plan_that_a_longer_one_had_then(algorithm):
    case = generated(1, sinks=14, sources=2, ties=4, regions=3, line=0.5)
    history = checked(case, algorithm=algorithm, iterations=5, gap=0).history
    plans, bounds = zip(*history, strict=True)
    assert list(plans) == sorted(plans)
    assert list(bounds) == sorted(bounds, reverse=True)
    assert len(history) == 5
    for stop in (1, 3):
        assert checked(case, algorithm=algorithm, iterations=stop, gap=0).history == history[:stop]


def test_it_stops_at_the_first_iteration_within_the_gap():
    history = checked(generated(2, sinks=60, sources=4, ties=14, regions=6), gap=0.04).history
    assert [plan >= 0.96 * bound for plan, bound in history[-2:]] == [False, True]


@pytest.mark.parametrize("algorithm", ["d2adp-plus", "d2adp"])
def test_slow_lossy_links_change_nothing_but_the_time(algorithm):
    case = restoration.Problem.model_validate(generated(4, sinks=20, sources=2, ties=6, regions=9))
    options = restoration.Options(algorithm=algorithm, iterations=4, gap=0)
    ideal = restoration.solve(case, options)
    slow = restoration.solve(case, options, Links(latency_s=0.01, jitter_s=0.05, loss=0.2))
    assert (slow.plan, slow.history) == (ideal.plan, ideal.history)
    assert slow.traffic.elapsed_s > 0 == ideal.traffic.elapsed_s


@pytest.mark.parametrize(("power", "weight"), [(1e6, 1e-3), (1e-4, 1e7)])
def test_units_do_not_matter(power, weight):
    case = generated(0, sinks=30, sources=2, ties=6, regions=4, whole_weights=False)
    plain = checked(case, iterations=3)
    case["line_loss"] *= power
    for row in case["sources"] + case["lines"]:
        row["capacity"] *= power
    for sink in case["sinks"]:
        sink.update(demand=sink["demand"] * power, weight=sink["weight"] * weight)
    scaled = checked(case, iterations=3)
    assert scaled.objective / weight == pytest.approx(plain.objective, rel=0.01)
    assert scaled.bound / weight == pytest.approx(plain.bound, rel=0.01)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("sources", "served"),
    [([("p", 9, "A")], ["a"]), ([("p", 0, "A")], []), ([], [])],
    ids=["one source", "an empty source", "no source"],
)
def test_regions_without_a_source_or_a_neighbour(algorithm, sources, served):
    sinks = [("a", 1, 2, "B"), ("alone", 1, 2, "C")]
    sinks += [(f"ring{n}", 0, 2, region) for n, region in enumerate("DDE")]
    lines = [("p", "a", 1e12)] * len(sources)
    lines += [(f"ring{n}", f"ring{(n + 1) % 3}", 5) for n in range(3)]
    solution = checked(problem(sources, sinks, lines), algorithm=algorithm)
    assert solution.plan == {"closed": [0] * len(served), "served": served}
    assert solution.bound >= solution.objective


def test_an_empty_problem():
    solution = checked(problem([], [], []))
    assert (solution.objective, solution.bound) == (0, 0)


def test_a_time_limit_that_strikes_is_flagged():
    case = generated(0, sinks=80, sources=4, ties=18, regions=1)
    solution = checked(case, algorithm="central", time_limit_s=1e-6)
    assert "time limit" in solution.notes[0]
    assert solution.bound >= solve(case, iterations=2).objective


def test_the_bundled_problem():
    solution = solve("restoration-4-regions")
    assert 0.98 * 108 <= solution.objective <= 108 <= solution.bound


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("lines", {"to": "mil"}, r"lines\.0\.to: 'mil' is no source or sink. Did you mean 'mill'"),
        ("lines", {"to": "plant"}, "joins 'plant' to itself"),
        ("lines", {"capacity": -1}, "line 'plant'-'mill' has a negative capacity"),
        ("sinks", {"demand": -2}, "sink 'mill' has a negative demand"),
        ("sinks", {"weight": -2}, "sink 'mill' has a negative weight"),
        ("sinks", {"id": "plant"}, "'plant' is used twice"),
        ("sources", {"capacity": -1}, "source 'plant' has a negative capacity"),
    ],
)
def test_bad_input_is_refused_by_name(table, change, message):
    case = problem([("plant", 5, "A")], [("mill", 1, 1, "A")], [("plant", "mill", 5)])
    case[table][0].update(change)
    with pytest.raises(InputError, match=message):
        solve(case)


def test_the_line_loss_must_be_positive():
    with pytest.raises(InputError, match="line_loss"):
        solve(problem([], [], [], loss=0))


@pytest.mark.parametrize(("rule", "first"), [("agreed", 0), ("unopposed", 9), ("either", 9)])
def test_a_cut_line_that_only_one_region_wants_is_used_by_two_readings(rule, first):
    """At a price of 0, the south draws power that the north has no reason to send."""
    case = problem([("plant", 5, "north")], [("town", 3, 9, "south")], [("plant", "town", 4)])
    assert checked(case, algorithm="d2adp", cut_lines=rule).history[0][0] == first


@pytest.mark.parametrize(("rule", "is_fed"), [("unopposed", False), ("either", True)])
def test_a_cut_line_that_both_regions_draw_from_is_used_by_one_reading(rule, is_fed):
    sinks = [("mill", 1, 1, "middle"), ("town", 1, 1, "south")]
    case = problem([("plant", 5, "north")], sinks, [("plant", "mill", 5), ("mill", "town", 5)])
    regions = split(network_of(restoration.Problem.model_validate(case)))
    flows = {"north": {0: 2.0}, "middle": {3: 1.0}, "south": {2: 1.0}}  # by arc

    async def program(mailbox, region):
        agent = RegionAgent(mailbox, await spanning_tree(mailbox), region)
        response = RegionResponse(0, flows[mailbox.name], {}, False)
        return await d2adp._extract_feeder_trees(agent, response, rule)

    neighbours = {name: region.peers.values() for name, region in regions.items()}
    assert bool(run_agents(program, regions, neighbours).results["south"].parent) == is_fed


def test_regions_that_solve_only_their_lp_still_give_a_plan_and_a_bound():
    case = generated(0, sinks=7, sources=2, ties=1, regions=3)
    solution = checked(case, algorithm="d2adp", milp_vertices=0, iterations=20)
    assert 0.7 * optimum(case) <= solution.objective <= optimum(case) <= solution.bound
