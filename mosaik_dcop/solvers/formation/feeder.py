"""The grid as the formation MILP sees it, and the plan that the MILP makes for it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import networkx as nx
import numpy as np


class Switch(IntEnum):
    """The codes of Eqs. 33 and 34."""

    OPEN = -1
    CLOSED = 0
    FREE = 1


class Load(NamedTuple):
    node: str
    p_kw: float
    q_kvar: float
    weight: float
    switch: Switch


class Line(NamedTuple):
    ends: tuple[str, str]
    r_pu_per_kw: float
    x_pu_per_kvar: float
    switch: Switch


class Generator(NamedTuple):
    node: str
    p_max_kw: float
    q_max_kvar: float
    max_drop_pu: float


class Plan(NamedTuple):
    closed: tuple[int, ...] = ()
    served: tuple[int, ...] = ()
    bound: float = 0.0
    notes: tuple[str, ...] = ()
    infeasible: str = ""
    """Why there is no plan, if there is none."""

    @staticmethod
    def joined(plans: Iterable["Plan"]) -> "Plan":
        """One plan from those of separate parts."""
        plans = list(plans)
        return Plan(
            tuple(sorted(line for plan in plans for line in plan.closed)),
            tuple(sorted(load for plan in plans for load in plan.served)),
            sum(plan.bound for plan in plans),
            tuple(dict.fromkeys(note for plan in plans for note in plan.notes)),
            "; ".join(plan.infeasible for plan in plans if plan.infeasible),
        )


@dataclass(frozen=True)
class Feeder:
    nodes: tuple[str, ...]
    loads: tuple[Load, ...]
    lines: tuple[Line, ...]
    generators: tuple[Generator, ...]

    def state(self) -> np.ndarray:
        """What only the local agents know: p, q and s of each load, then c of each line."""
        of_loads = [each for load in self.loads for each in (load.p_kw, load.q_kvar, load.switch)]
        return np.array([*of_loads, *(line.switch for line in self.lines)], float)

    def state_owners(self) -> list[str]:
        """The node at which each entry of `state` is measured."""
        of_loads = [load.node for load in self.loads for _ in range(3)]
        return [*of_loads, *(line.ends[1] for line in self.lines)]

    def with_state(self, state: np.ndarray) -> "Feeder":
        values = iter(state.tolist())
        loads = tuple(
            load._replace(p_kw=next(values), q_kvar=next(values), switch=Switch(next(values)))
            for load in self.loads
        )
        lines = tuple(line._replace(switch=Switch(next(values))) for line in self.lines)
        return replace(self, loads=loads, lines=lines)

    def part_of(self, node: str) -> frozenset[str]:
        """The nodes that can be connected to `node`."""
        graph = nx.Graph(line.ends for line in self.lines if line.switch != Switch.OPEN)
        graph.add_node(node)
        return frozenset(nx.node_connected_component(graph, node))
