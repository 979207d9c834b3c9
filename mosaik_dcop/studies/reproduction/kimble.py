"""Kimble et al. 2017: the BILP with no-good cuts on two test systems, and the reduction."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import plotly.graph_objects as go

from mosaik_dcop.errors import MosaikDcopError
from mosaik_dcop.methods.problems import solve
from mosaik_dcop.methods.solution import Solution
from mosaik_dcop.reports import style
from mosaik_dcop.reports.page import Panel
from mosaik_dcop.studies.reproduction import drawing, kimble_feeder
from mosaik_dcop.studies.reproduction.paper import (
    Document,
    Done,
    Jobs,
    Match,
    PaperPage,
    Size,
    bundled_problem,
    table,
)

_PAPERS_MODEL = {"algorithm": "no-good", "loss_factor": 1.05, "power_factor": 0.8}
_MOST_ROUNDS = 10
_STORMS = {"quick": 5, "default": 12, "full": 50}
_CASES = {
    "a": "normal operation",
    "b": "one main-line fault",
    "c": "three main-line faults",
    "d": "three sources in one microgrid",
}
_FAULTS = {"a": (), "b": ("11-12",), "c": ("12-13", "38-39", "4-47"), "d": ("1-2",)}
_SMALL_RATINGS_KW = (6000, 1200, 1500, 2400)
"""In case d. The feeder needs 4,990 kW by Eq. 15, which no two of the three generators have."""


def _case(case: str) -> Document:
    problem = bundled_problem("partitioning-69-buses")
    for line in problem["lines"]:
        line["faulted"] = f"{line['from']}-{line['to']}" in _FAULTS[case]
    if case == "d":
        for source, rating_kw in zip(problem["sources"], _SMALL_RATINGS_KW, strict=True):
            source |= {"p_max_kw": rating_kw, "q_max_kvar": 0.75 * rating_kw}
    return problem


def jobs(size: Size) -> Jobs:
    found: Jobs = {case: partial(solve, _case(case), **_PAPERS_MODEL) for case in _CASES}
    return found | {
        seed: partial(_on_the_substation, seed) for seed in (None, *range(_STORMS[size]))
    }


def _on_the_substation(seed: int | None) -> Solution | str:
    """The solution, or why there is none."""
    problem = kimble_feeder.substation().problem
    try:
        struck = problem if seed is None else kimble_feeder.struck(problem, seed)
        return solve(struck, **_PAPERS_MODEL | {"power_factor": 0.95, "iterations": _MOST_ROUNDS})
    except MosaikDcopError as error:
        return str(error).partition(". ")[0]


def page(done: Done) -> PaperPage:
    large, small, normal = kimble_feeder.substation(), _case("a"), done["a"].plan
    graph, reduction = nx.Graph(drawing.ends_of(small)), done[None].plan["reduction"]
    storms = {seed: each for seed, each in done.items() if isinstance(seed, int)}
    solved = {
        seed: each.plan["rounds"] for seed, each in storms.items() if not isinstance(each, str)
    }
    # As in the paper, the first storm that takes several rounds is shown.
    shown = next((seed for seed in solved if len(solved[seed]) > 1), min(solved))
    at_once = sum(len(rounds) == 1 for rounds in solved.values())
    demand_kw, shared = sum(node.get("p_kw", 0) for node in small["nodes"]), done["d"].plan
    loss_kw, baran = normal["generation"]["1"]["p_kw"] - demand_kw, "pandapower"
    in_one = Counter(shared["microgrid"][node] for node in shared["generation"])
    vertices = len(set(reduction["vertex"].values()))
    matches = [
        Match("System 1: loops in the cycle basis", 5, len(nx.cycle_basis(graph))),
        Match("System 1: simple cycles", 26, sum(1 for _ in nx.simple_cycles(graph))),
        Match("Case a: operations", 0, normal["operations"]),
        Match("Case a: losses, kW", 224.99, loss_kw, 0.01, baran),
        Match(
            "Case a: lowest voltage, pu", 0.9092, min(normal["voltage_pu"].values()), 1e-4, baran
        ),
        Match("Case d: sources in one microgrid", 3, max(in_one.values())),
        Match("Case d: load restored, %", 100, 100 * shared["weighted_kw"] / demand_kw, 1e-9),
        Match("System 2: nodes after the reduction", 48, vertices),
        Match("System 2: sections after the reduction", 53, len(reduction["lines"])),
    ]
    points = drawing.laid_out(drawing.ends_of(small))
    return PaperPage(
        "Kimble et al. 2017",
        "Kimble, Vedullapalli and Makram: Optimal Partitioning of Distribution Networks for "
        "Micro-Grid Operation",
        "Test System 1 is the 69-bus feeder of Baran and Wu (1989); its sources and faults are "
        "ours. Test System 2 is a utility's, and not public. Its stand-in is generated with the "
        "paper's numbers of lines, switches, sources, loops and main-line zones.",
        matches,
        {
            "Table 1": "We had the paper's text, but not its two tables. So its figures here "
            "are those that the text gives or implies, and there are none for the times.",
            "Fig. 3": "The paper places sources and faults only in its figures. Ours follow its "
            "description of the four cases, so the islands differ.",
            "Fig. 4": "The reduction keeps each load apart, where the paper sums them. That it "
            "leaves 48 nodes follows from how the stand-in is built. Its six loops form more "
            "simple cycles than the paper's.",
            "Figs. 5 and 6": f"The paper's storm takes 3 rounds, and ours {len(solved[shown])}. "
            "Our power flow is balanced, and our regulator is on a fixed tap.",
            "Table 2": f"Of our {len(storms)} storms, {at_once} take one round, as most of the "
            f"paper's do. In {len(storms) - len(solved)}, no plan holds within {_MOST_ROUNDS}: a "
            "cut bans one plan, and many others feed the regulator backwards too.",
            "Eq. 15": "The paper gives no η, pf or λ. We take η = 1.05, pf = 0.8 on System 1 and "
            "0.95 on System 2, and a λ of at most 1 % of the least load.",
            "Eq. 22": "Our cuts also cover sources and loads, and starting a source counts as an "
            "operation.",
        },
        [
            _specification(small, large.problem, done["a"].plan["reduction"], reduction),
            *(_partition(case, points, done[case].plan) for case in _CASES),
            *_reduction(large, reduction),
            *_rounds(large, shown, solved[shown]),
            _convergence(done),
        ],
    )


def _specification(
    small: Document, large: Document, small_reduced: Document, large_reduced: Document
) -> Panel:
    def counts(problem: Document, reduced: Document) -> list[int]:
        nodes, lines = len(problem["nodes"]), problem["lines"]
        switches, kept = sum(line.get("switch") != "none" for line in lines), len(reduced["lines"])
        vertex, ends = reduced["vertex"], drawing.ends_of(problem)
        # A node on each section, so that parallel ones form a cycle too.
        halves = [(vertex[end], ~k) for k in reduced["lines"] for end in ends[k]]
        cycles = sum(1 for _ in nx.simple_cycles(nx.Graph(halves)))
        whole = nodes, len(lines), switches, len(problem["sources"]), len(lines) - nodes + 1, cycles
        return [*whole, len(lines) - switches, switches - kept, len(set(vertex.values())), kept]

    names = "Nodes|Lines|Switchable lines|Sources|Loops|Simple cycles|Removed: lines with no switch"
    names += "|Removed: switches on laterals|Nodes after the reduction|Sections after the reduction"
    columns: tuple[Any, ...] = (
        names.split("|"),
        (69, "–", "all", 4, 5, 26, "–", "–", "–", "–"),
        counts(small, small_reduced),
        ("about 4,700", 4735, 840, 10, 6, 20, "–", "–", 48, 53),
        counts(large, large_reduced),
    )
    header = "Count|System 1, paper|System 1, ours|System 2, paper|System 2, stand-in"
    title = "Table 1: the test systems, and what the reduction removes"
    return Panel(title, table=table(header, zip(*columns, strict=True)))


def _partition(case: str, points: drawing.Points, plan: Document) -> Panel:
    problem = _case(case)
    lines: dict[str, list[drawing.Ends]] = {"Closed": [], "Open": [], "Faulted": []}
    for position, line in enumerate(problem["lines"]):
        state = "Faulted" if line["faulted"] else "Closed" if position in plan["closed"] else "Open"
        lines[state].append((line["from"], line["to"]))
    switched = ["-".join(drawing.ends_of(problem)[position]) for position in plan["switched"]]
    about = (
        f"Serves {plan['weighted_kw']:,.1f} kW. Switched: {', '.join(switched) or 'nothing'}. "
        f"Sources that run: {', '.join(plan['generation'])}."
    )
    figure = drawing.islands(
        points, lines, plan["microgrid"], [e["node"] for e in problem["sources"]]
    )
    return Panel(f"Fig. 3{case}: {_CASES[case]}", about, figure, wide=False)


def _reduction(large: kimble_feeder.Substation, reduction: Document) -> Iterator[Panel]:
    problem, points, vertex = large.problem, large.points, reduction["vertex"]
    ends, sources = drawing.ends_of(problem), [each["node"] for each in problem["sources"]]
    main = [each for each in ends if not each[1].startswith("l")]
    whole = drawing.blank(520)
    drawing.add_lines(whole, points, ends[len(main) :], "Laterals", color=style.PALE, width=0.7)
    drawing.add_lines(whole, points, main, "Main line and ties", color=style.BLUE, width=2)
    drawing.add_sources(whole, points, sources)
    yield Panel("Figs. 2 and 4: System 2, whole", figure=whole, wide=False)
    on_main = [node for node in points if not node.startswith("l")]
    centres = {
        each: complex(np.mean([points[node] for node in on_main if vertex[node] == each]))
        for each in sorted(set(vertex.values()))
    }
    lines: dict[str, list[drawing.Ends]] = {"Closed": [], "Open": []}
    for position in reduction["lines"]:
        one, other = ends[position]
        lines[problem["lines"][position]["switch"].title()].append((vertex[one], vertex[other]))
    fed, hosts = dict.fromkeys(centres, "the substation"), [vertex[node] for node in sources]
    reduced = drawing.islands(centres, lines, fed, hosts, height=520)
    yield Panel("Fig. 4: System 2, reduced", figure=reduced, wide=False)


def _rounds(large: kimble_feeder.Substation, seed: int, rounds: list[Document]) -> Iterator[Panel]:
    problem = kimble_feeder.struck(large.problem, seed)
    for name, number in (("Fig. 5", 1), ("Fig. 6", len(rounds))):
        plan = rounds[number - 1]
        about = f"The power flow finds {'; '.join(plan['violations']) or 'no violation'}."
        title = f"{name}: storm {seed}, round {number}"
        yield Panel(title, about, _voltages(problem, large.points, plan), wide=False)
    ends = drawing.ends_of(problem)
    rows = (
        (
            number,
            plan["weighted_kw"],
            plan["operations"],
            ", ".join("–".join(ends[position]) for position in plan["switched"]),
            ", ".join(plan["generation"]),
            "; ".join(plan["violations"]) or "none",
        )
        for number, plan in enumerate(rounds, 1)
    )
    header = "Round|Served kW|Operations|Lines switched|Sources that run|Violations"
    about = f"In storm {seed}. Each round but the last is banned by Eq. 22."
    yield Panel("Rounds of cuts", about, table=table(header, rows))


def _voltages(problem: Document, points: drawing.Points, plan: Document) -> go.Figure:
    figure, ends, voltage = drawing.blank(520), drawing.ends_of(problem), plan["voltage_pu"]
    drawing.add_lines(figure, points, (e for e in ends if e[1] not in voltage), "Dark")
    ties = (ends[k] for k in plan["closed"] if problem["lines"][k]["switch"] == "open")
    drawing.add_lines(figure, points, ties, "Closed tie", color=style.INK, width=1.5)
    scale = [(0, style.ALARM), (0.25, style.ORANGE), (0.2501, style.SKY), (1, "#0b2a5b")]
    shade = {"colorscale": scale, "cmin": 0.95, "cmax": 1.03, "colorbar": {"title": "pu"}}
    marker = {"size": 3, "color": np.round([*voltage.values()], 4), **shade}
    drawing.add_nodes(figure, points, voltage, "", marker=marker, hovertemplate="%{marker.color}")
    for key, name, symbol in (("faulted", "Fault", "x"), ("boost", "Regulator", "diamond-open")):
        nodes = [line["to"] for line in problem["lines"] if line.get(key)]
        marker = {"symbol": symbol, "size": 11, "color": style.INK}
        drawing.add_nodes(figure, points, nodes, name, marker=marker)
    drawing.add_sources(figure, points, plan["generation"])
    return figure


def _convergence(done: Done) -> Panel:
    rows = []
    for key, solution in done.items():
        if key is None:
            name, theirs = "System 2, normal", "1"
        elif isinstance(key, int):
            name, theirs = f"System 2, storm {key}", "1, or up to 3"
        else:
            name, theirs = f"System 1, case {key}", "1"
        if isinstance(solution, str):
            rows.append((name, theirs, "–", *[math.nan] * 4, solution))
            continue
        plan, rounds = solution.plan, solution.plan["rounds"]
        seconds = (sum(each["seconds"][part] for each in rounds) for part in ("bilp", "power_flow"))
        rows.append(
            (name, theirs, len(rounds), plan["weighted_kw"], plan["operations"], *seconds, "")
        )
    header = "Case|Rounds, paper|Rounds, ours|Served kW|Operations|BILP, s|Power flow, s|Note"
    return Panel("Table 2: convergence", "Times are by the wall clock.", table=table(header, rows))
