"""Chen et al. 2016: the consensus and the microgrids on 37 and 123 nodes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import plotly.graph_objects as go

from mosaik_dcop.methods.formation.solver.planning import form_microgrids
from mosaik_dcop.methods.formation.solver.problem import Problem
from mosaik_dcop.methods.milp import Budget
from mosaik_dcop.reports import style
from mosaik_dcop.reports.page import Panel
from mosaik_dcop.studies.reproduction import drawing
from mosaik_dcop.studies.reproduction.paper import (
    Document,
    Done,
    Jobs,
    Match,
    PaperPage,
    Size,
    Timed,
    as_printed,
    bundled_problem,
    cpu_seconds,
    table,
    timed,
)

_PAPER_SECONDS = {37: 0.265, 123: 2.402}
_TOLERANCE = 1e-3
_FIGURE_4 = {
    "702.p_kw": ("Fig. 4a: the demand of node 702", "Estimate (kW)", 18.61),
    "702-705.switch": ("Fig. 4b: the switch of line 702-705", "Estimate (−1 is open)", -1),
}
_GROUP = 4
_STUCK = ("open", "closed")


def _problem(nodes: int) -> Document:
    return bundled_problem(f"formation-{nodes}-nodes")


def jobs(size: Size) -> Jobs:
    """A consensus is keyed by its nodes, the most nodes of an agent, and its scheme."""
    cases = [(37, 1, "metropolis"), (37, _GROUP, "metropolis")]
    if size != "quick":
        cases += [(37, 1, "optimal-step"), (123, _GROUP, "metropolis")]
    if size == "full":
        cases += [(123, 1, "metropolis"), (123, 1, "optimal-step")]
    found: Jobs = {case: partial(_by_consensus, *case) for case in cases}
    for nodes in _PAPER_SECONDS:
        found[nodes, 1, "tree"] = partial(timed, _problem(nodes))
        found[nodes] = partial(_milp_seconds, nodes)
    return found


def _by_consensus(nodes: int, group: int, scheme: str) -> Timed:
    trace = list(_FIGURE_4) if (nodes, group, scheme) == (37, 1, "metropolis") else []
    problem = _grouped(_problem(nodes), group)
    return timed(problem, algorithm=scheme, tolerance=_TOLERANCE, trace=trace)


def _grouped(problem: Document, most: int) -> Document:
    """Each agent serves up to so many nodes that lines join."""
    graph, agent = nx.Graph(drawing.ends_of(problem)), dict[str, str]()
    for first in nx.dfs_preorder_nodes(graph):
        if first not in agent:
            free = graph.subgraph(graph.nodes - agent.keys())
            nearest = nx.bfs_tree(free, first, sort_neighbors=sorted)
            agent |= dict.fromkeys(list(nearest)[:most], first)
    return problem | {"nodes": [node | {"agent": agent[node["id"]]} for node in problem["nodes"]]}


def _milp_seconds(nodes: int) -> float:
    feeder = Problem.model_validate(_problem(nodes)).feeder()
    parts = {feeder.part_of(generator.node) for generator in feeder.generators}
    return sum(cpu_seconds(form_microgrids, feeder, part, False, Budget())[1] for part in parts)


def page(done: Done) -> PaperPage:
    traced, small = done[37, 1, "metropolis"].solution, _problem(37)
    runs = {key: run for key, run in done.items() if isinstance(key, tuple)}
    matches, traces = [], []
    for name, (title, axis, value) in _FIGURE_4.items():
        estimates = traced.plan["trace"][name]
        worst = max((each[-1] for each in estimates.values()), key=lambda last: abs(last - value))
        matches.append(Match(f"{title}, at the agent furthest off", value, worst, _TOLERANCE))
        figure = _convergence(estimates, axis, value)
        traces.append(Panel(title, "One curve for each agent.", figure, wide=False))
    for nodes, generators in ((37, 3), (123, 8)):
        formed = len(done[nodes, 1, "tree"].solution.plan["generation"])
        matches.append(Match(f"Microgrids on {nodes} nodes", generators, formed))
    exact = done[37, 1, "tree"].solution.objective
    figure_name = "Weighted kW on 37 nodes after the consensus"
    matches.append(Match(figure_name, exact, traced.objective, 1e-6, "The exact readings"))
    discovery = (
        (
            nodes,
            len({node["agent"] for node in _grouped(_problem(nodes), group)["nodes"]}),
            scheme,
            run.solution.plan["iterations"],
            run.solution.traffic.messages,
            run.solution.objective,
            run.cpu_s,
        )
        for (nodes, group, scheme), run in sorted(runs.items())
    )
    seconds = ((nodes, as_printed(theirs), done[nodes]) for nodes, theirs in _PAPER_SECONDS.items())
    return PaperPage(
        "Chen et al. 2016",
        "Chen, Wang, Qiu and Zhao: Resilient Distribution System by Microgrids Formation After "
        "Natural Disasters",
        f"Case I. {small['about']} Case II. {_problem(123)['about']}",
        matches,
        {
            "Figs. 3 and 5": "The paper names its faulted and stuck lines only in a figure, which "
            "we could not read. So our microgrids and their load differ from the paper's.",
            "Fig. 4": "No agent knows the average, so ours stop by a local test that proves them "
            "within ζ = 0.001 of it. That takes more iterations than a test against the average.",
            "Figs. 6 and 7": "The paper does not print this case. Ours has as many nodes, "
            "generators, faults and stuck load switches, so only the time compares.",
            "MILP time": "The paper ran CPLEX 12.4 on a Core i5-3210M. Ours is HiGHS on this "
            "machine, on a smaller model with the same optimum.",
        },
        [
            *_case(37, traced.plan, "Fig. 3", "Fig. 5"),
            *traces,
            *_operating_point(small, traced.plan),
            *_case(123, done[123, 1, "tree"].solution.plan, "Fig. 6", "Fig. 7"),
            Panel("MILP time", table=table("Nodes|Paper, s|Ours, CPU s", seconds)),
            Panel(
                "Discovery",
                "The paper says that a consensus is faster where an agent serves several nodes. "
                "The scheme tree is our own.",
                table=table("Nodes|Agents|Scheme|Iterations|Messages|Weighted kW|CPU s", discovery),
            ),
        ],
    )


def _convergence(estimates: dict[str, list[float]], axis: str, value: float) -> go.Figure:
    figure = style.new_figure("Iteration", axis, 320)
    for agent, values in estimates.items():
        at = np.unique(np.geomspace(1, len(values), 120).astype(int))
        look = {"color": style.tint(style.BLUE, 0.5), "width": 1}
        figure.add_scatter(x=at, y=np.array(values)[at - 1], name=agent, mode="lines", line=look)
    style.add_limit(figure, value, f"the paper: {value:g}", label_below=value < 0)
    return figure.update_layout(showlegend=False, xaxis_type="log", xaxis_dtick=1)


def _case(nodes: int, plan: Document, before: str, after: str) -> Iterator[Panel]:
    problem = _problem(nodes)
    ends, sources = drawing.ends_of(problem), [each["node"] for each in problem["generators"]]
    points, states = drawing.laid_out(ends), [line.get("switch") for line in problem["lines"]]
    faulted, stuck = ([e for e, s in zip(ends, states, strict=True) if s == k] for k in _STUCK)
    free = [each for each in ends if each not in faulted + stuck]
    height = 460 if nodes < 100 else 640
    lines = {"Closed": free, "Faulted": faulted, "Stuck closed": stuck}
    damaged = drawing.islands(points, lines, {}, sources, height=height)
    yield Panel(f"{before}: {nodes} nodes after the disaster", figure=damaged, wide=False)
    closed = [ends[position] for position in plan["closed"]]
    lines = {"Closed": closed, "Open": [e for e in free if e not in closed], "Faulted": faulted}
    formed = drawing.islands(points, lines, plan["microgrid"], sources, plan["served"], height)
    yield Panel(f"{after}: the microgrids", figure=formed, wide=False)


def _operating_point(problem: Document, plan: Document) -> Iterator[Panel]:
    generators = (
        (
            each["node"],
            *(f"{v:.2f}" for v in (each["p_max_kw"], each["q_max_kvar"], *made.values())),
        )
        for each in problem["generators"]
        for made in [plan["generation"][each["node"]]]
    )
    header = "Node|Paper: P, kW|Paper: Q, kvar|Our output, kW|Our output, kvar"
    yield Panel("Table I: the generators", table=table(header, generators))
    loads: Any = (
        (
            node["id"],
            *(f"{node[key]:.2f}" for key in ("p_kw", "q_kvar", "weight")),
            node["switch"],
            "yes" if node["id"] in plan["served"] else "no",
            plan["microgrid"].get(node["id"], "–"),
            f"{plan['voltage_pu'][node['id']]:.4f}" if node["id"] in plan["voltage_pu"] else "–",
        )
        for node in problem["nodes"]
    )
    header = "Node|p, kW|q, kvar|Weight|Switch|Picked up|Microgrid|Voltage, pu"
    about = "The first five columns are the paper's, and the last three our plan."
    yield Panel("Table II: the loads", about, table=table(header, loads))
