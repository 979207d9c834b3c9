"""A stand-in for Test System 2 of Kimble et al., a utility's substation whose data is not public.

It has the paper's counts: 4,735 lines of which 840 can be switched, ten sources, six loops, and a
main line of 48 zones. Six feeders leave the substation, and each ends at a tie to another circuit.
"""

import cmath
import random
from typing import NamedTuple

from mosaik_dcop.studies.reproduction.paper import Document

LINES, SWITCHES = 4735, 840
_FEEDER_ZONES = (8, 8, 8, 8, 8, 7)
_NODES_A_ZONE = 8
_TIES = (((0, 3), (1, 3)), ((1, 1), (2, 1)), ((2, 4), (3, 4)), ((3, 1), (4, 1)), ((4, 4), (5, 4)))
"""Between zones, each by its feeder and its place on it. One more joins the last to the first."""
_PV_FARMS = ((0, 1), (3, 2), (5, 1))
_REGULATOR = "m3.25"
_FAULTS = 8


class Substation(NamedTuple):
    problem: Document
    points: dict[str, complex]


def substation() -> Substation:
    draw, points = random.Random(0), {"substation": 0j}
    lines: list[Document] = []

    def join(one: str, other: str, ohm: float, switch: str = "none") -> None:
        lines.append({"from": one, "to": other, "r_ohm": ohm, "x_ohm": 2 * ohm, "switch": switch})

    for feeder, zones in enumerate(_FEEDER_ZONES):
        before = "substation"
        for step in range(zones * _NODES_A_ZONE):
            name, is_head = f"m{feeder}.{step}", step % _NODES_A_ZONE == 0
            points[name] = cmath.rect(4 + step, 2 * cmath.pi * feeder / len(_FEEDER_ZONES))
            join(before, name, 0.012, "closed" if is_head else "none")
            if name == _REGULATOR:
                lines[-1]["boost"] = 0.029
            before = name
    main = list(points)[1:]
    for one, other in (*_TIES, ((5, 2), (0, 2))):
        join(_middle(*one), _middle(*other), 0.05, "open")
    is_first: list[int] = []
    while len(lines) < LINES:
        at, heading = draw.choice(main), draw.uniform(0, 2 * cmath.pi)
        is_first.append(len(lines))
        for _ in range(min(draw.randint(2, 16), LINES - len(lines))):
            name, heading = f"l{len(points)}", heading + draw.uniform(-0.5, 0.5)
            points[name] = points[at] + cmath.rect(0.6, heading)
            join(at, name, 0.1)
            at = name
    # Each lateral has a fuse, and some have a further switch.
    inner = sorted(set(range(is_first[0], LINES)) - set(is_first))
    left = SWITCHES - sum(line["switch"] != "none" for line in lines) - len(is_first)
    for position in is_first + draw.sample(inner, left):
        lines[position]["switch"] = "closed"
    nodes = [{"id": name} | _load(name, draw) for name in points]
    ends = [f"m{k}.{zones * _NODES_A_ZONE - 1}" for k, zones in enumerate(_FEEDER_ZONES)]
    ratings = {"substation": 20_000} | dict.fromkeys(ends, 2500)
    ratings |= {_middle(*zone): 1500 for zone in _PV_FARMS}
    sources = [
        {"node": node, "p_max_kw": kw, "q_max_kvar": kw / 2, "running": node == "substation"}
        for node, kw in ratings.items()
    ]
    limits = {"kind": "partitioning", "kv": 12.47, "voltage_tolerance": 0.03}
    return Substation(limits | {"nodes": nodes, "sources": sources, "lines": lines}, points)


def _middle(feeder: int, zone: int) -> str:
    return f"m{feeder}.{zone * _NODES_A_ZONE + _NODES_A_ZONE // 2}"


def _load(name: str, draw: random.Random) -> Document:
    if not name.startswith("l") or draw.random() > 0.2:
        return {}
    p_kw = draw.randint(3, 17)
    return {"p_kw": p_kw, "q_kvar": round(0.3 * p_kw, 1)}


def struck(problem: Document, seed: int) -> Document:
    """With eight random lines of the main line faulted."""
    lines = list(problem["lines"])
    main = [k for k, e in enumerate(lines) if e["to"].startswith("m") and e["switch"] != "open"]
    for position in random.Random(seed).sample(main, _FAULTS):
        lines[position] = lines[position] | {"faulted": True}
    return problem | {"lines": lines}
