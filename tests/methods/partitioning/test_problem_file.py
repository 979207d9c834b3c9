"""`solve` with `kind: partitioning`, against brute force and plain pandapower."""

import itertools
import random

import networkx as nx
import pandapower as pp
import pytest

from mosaik_dcop import InputError, MosaikDcopError, solve
from mosaik_dcop.readers.bundled import bundled
from mosaik_dcop.readers.documents import read_json

ALGORITHMS = {"derived": {}, "no-good": {"loss_factor": 1}}


def feeder(nodes, sources, lines, tolerance=0.05):
    parts = {"nodes": nodes, "sources": sources, "lines": lines}
    return {"kind": "partitioning", "kv": 10, "voltage_tolerance": tolerance} | parts


def source(node, p_max_kw, running=False):
    return {"node": node, "p_max_kw": p_max_kw, "q_max_kvar": 100, "running": running}


def line(one, other, **keys):
    return {"from": one, "to": other, "switch": "closed"} | keys


def random_feeder(seed):
    """With no impedance, so that only the ratings bind."""
    draw, names = random.Random(seed), "abcde"
    nodes = [{"id": k, "p_kw": draw.randint(1, 9), "weight": draw.randint(1, 3)} for k in names]
    lines = [
        line(draw.choice(names[:k]), names[k], switch=draw.choice(["closed", "closed", "none"]))
        for k in range(1, len(names))
    ]
    lines += [line(*draw.sample(names, 2), switch="open") for _ in range(2)]
    lines[draw.randrange(4)] |= {"faulted": True, "switch": "closed"}
    sources = [source(k, draw.randint(5, 15) + 0.5, k == "a") for k in ("a", draw.choice("cde"))]
    return feeder(nodes, sources, lines)


def subsets(items):
    return [each for k in range(len(items) + 1) for each in itertools.combinations(items, k)]


def brute_force(problem, operation_kw):
    lines = dict(enumerate(each for each in problem["lines"] if not each.get("faulted")))
    nodes, best = {node["id"]: node for node in problem["nodes"]}, -float("inf")
    switchable = [k for k in lines if lines[k]["switch"] != "none"]
    for switched, running in itertools.product(subsets(switchable), subsets(problem["sources"])):
        graph = nx.MultiGraph()
        graph.add_nodes_from(nodes)
        closed = (e for k, e in lines.items() if (e["switch"] != "open") != (k in switched))
        graph.add_edges_from((each["from"], each["to"]) for each in closed)
        starts = sum((each in running) != each["running"] for each in problem["sources"])
        worth = -operation_kw * (len(switched) + starts)
        for island in nx.connected_components(graph):
            if rating_kw := sum(each["p_max_kw"] for each in running if each["node"] in island):
                fitting = (
                    s for s in subsets(island) if sum(nodes[k]["p_kw"] for k in s) <= rating_kw
                )
                worth += max(sum(nodes[k]["p_kw"] * nodes[k]["weight"] for k in s) for s in fitting)
                worth -= 0 if nx.is_tree(graph.subgraph(island)) else float("inf")
        best = max(best, worth)
    return best


@pytest.mark.parametrize("operation_kw", [0, 0.01, 6.3])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_plan_is_the_best_by_eq_4(algorithm, operation_kw):
    for problem in map(random_feeder, range(12)):
        options = ALGORITHMS[algorithm] | {"algorithm": algorithm, "operation_kw": operation_kw}
        solution, best = solve(problem, **options), brute_force(problem, operation_kw)
        assert solution.objective == pytest.approx(
            best, abs=0.021 * (algorithm == "derived") + 1e-6
        )
        assert solution.objective <= best + 1e-6 <= solution.bound + 2e-6


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_bundled_69_buses_have_the_voltages_and_outputs_of_plain_pandapower(algorithm):
    problem = read_json(bundled(".json")["partitioning-69-buses"])
    problem["lines"][0]["faulted"] = True  # so that generators share an island
    plan, net = solve(problem, algorithm=algorithm).plan, pp.create_empty_network()
    bus = {name: pp.create_bus(net, problem["kv"]) for name in plan["voltage_pu"]}
    for each in (problem["lines"][position] for position in plan["closed"]):
        ends = bus[each["from"]], bus[each["to"]]
        pp.create_line_from_parameters(net, *ends, 1, each["r_ohm"], each["x_ohm"], 0, 1)
    for node in (node for node in problem["nodes"] if node["id"] in plan["served"]):
        pp.create_load(net, bus[node["id"]], node["p_kw"] / 1e3, node["q_kvar"] / 1e3)
    formed_kw = []
    for name, made in plan["generation"].items():
        if plan["microgrid"][name] == name:
            pp.create_ext_grid(net, bus[name])
            formed_kw.append(made["p_kw"])
        else:
            pp.create_sgen(net, bus[name], made["p_kw"] / 1e3, made["q_kvar"] / 1e3)
    pp.runpp(net, numba=False)
    assert len(net.sgen) and net.res_bus.vm_pu.min() >= 0.9
    assert [*plan["voltage_pu"].values()] == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)
    assert formed_kw == pytest.approx((1e3 * net.res_ext_grid.p_mw).tolist(), abs=1e-2)


def regulated():
    """Closing the tie alone is cheapest, but it feeds b backwards through the regulator."""
    nodes = [{"id": "a"}, {"id": "b", "p_kw": 10}, {"id": "c", "p_kw": 10}, {"id": "d", "p_kw": 5}]
    lines = [line("a", "b", faulted=True), line("b", "c", boost=0.04), line("a", "d")]
    sources = [source("a", 99, True), source("b", 12)]
    return feeder(nodes, sources, [*lines, line("d", "c", switch="open")], 0.03)


def test_cuts_go_on_until_a_regulator_is_no_longer_fed_backwards():
    plan = solve(regulated(), algorithm="no-good").plan
    assert plan["rounds"][0]["violations"] == [f"node b at {1 / 1.04:.4f} pu"]
    assert (plan["weighted_kw"], plan["switched"], plan["rounds"][-1]["violations"]) == (
        25,
        [1, 3],
        [],
    )
    assert solve(regulated()).plan["switched"] == [1, 3]
    with pytest.raises(MosaikDcopError, match="no plan held in 1 round; the last has node b"):
        solve(regulated(), algorithm="no-good", iterations=1)


@pytest.mark.parametrize(("power_factor", "served"), [(1, ["a", "b"]), (0.8, ["b"]), (0.5, ["a"])])
def test_eq_15_divides_the_demand_by_the_power_factor(power_factor, served):
    nodes = [{"id": "a", "p_kw": 30}, {"id": "b", "p_kw": 60}]
    problem = feeder(nodes, [source("a", 100, True)], [line("a", "b")])
    assert solve(problem, algorithm="no-good", power_factor=power_factor).plan["served"] == served


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_fault_darkens_all_that_no_switch_parts_from_it(algorithm):
    nodes = [{"id": name, "p_kw": 1, "faulted": name == "c"} for name in "abcd"]
    lines = [line("a", "b"), line("b", "c", switch="none"), line("a", "d", switch="none")]
    problem = feeder(nodes, [source("a", 9, True)], lines)
    assert solve(problem, algorithm=algorithm).plan["served"] == ["a", "d"]
    lines[2]["faulted"] = True
    dark = solve(problem, algorithm=algorithm)
    assert dark.plan["served"] == [] and "all stays dark" in dark.notes[0]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("operation_kw", "objective"), [(80, 10), (89, 1), (91, 0), (1e9, 0)])
def test_a_tie_closes_for_any_gain_over_a_large_lambda(algorithm, operation_kw, objective):
    nodes, lines = [{"id": "a"}, {"id": "b", "p_kw": 90}], [line("a", "b", switch="open")]
    problem = feeder(nodes, [source("a", 100, True)], lines)
    assert solve(problem, algorithm=algorithm, operation_kw=operation_kw).objective == objective


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_infeed_carries_load_beyond_the_ratings_and_a_lone_node_is_an_island(algorithm):
    nodes = [{"id": "a", "p_kw": 14}, {"id": "pv", "p_kw": -8}, {"id": "lone", "p_kw": 2}]
    plan = solve(
        feeder(nodes, [source("a", 10), source("lone", 3)], [line("a", "pv")]), algorithm=algorithm
    ).plan
    assert (plan["served"], plan["infeed_share"]) == (["a", "lone"], {"pv": 1})


def test_the_reduction_folds_laterals_and_keeps_loops_and_sources():
    nodes = [{"id": name, "p_kw": 1} for name in "abcdef"]
    lines = [line("a", "b"), line("b", "c", switch="none"), line("c", "d"), line("d", "e")]
    lines += [line("c", "f"), line("f", "a", switch="open")]
    plan = solve(feeder(nodes, [source("a", 9, True)], lines), algorithm="no-good").plan
    vertex = {"a": 0, "b": 1, "c": 1, "d": 1, "e": 1, "f": 2}
    assert plan["reduction"] == {"vertex": vertex, "lines": [0, 4, 5]}


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ([line("a", "x")], {}, r"lines\[0\].to: there is no node 'x'"),
        ([line("a", "b", switch="none")] * 2, {}, r"lines\[1\]: closes a loop"),
        ([], {"power_factor": 0.9}, "power_factor is an option of the algorithm no-good"),
        ([], {"operation_kw": -1}, "operation_kw"),
    ],
)
def test_bad_input_is_refused_by_name(lines, options, message):
    with pytest.raises(InputError, match=message):
        solve(feeder([{"id": "a"}, {"id": "b"}], [source("a", 1)], lines), **options)
