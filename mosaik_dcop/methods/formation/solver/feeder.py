"""The grid as the formation MILP sees it, and the plan that the MILP makes for it.

The defaults give the paper's model. The other values describe what real grids add to it.
Voltages are levels: per unit as in Eq. 12, or squared, as long as all fields use the same.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mosaik_dcop.topology.graph import named_components


class Switch(IntEnum):
    """The codes of Eqs. 33 and 34."""

    OPEN = -1
    CLOSED = 0
    FREE = 1


class FeederNode(NamedTuple):
    name: str
    lowest_level: float
    highest_level: float = math.inf


class FeederLoad(NamedTuple):
    """Negative power is generation that follows a microgrid's voltage."""

    node: str
    p_kw: float
    q_kvar: float
    weight: float
    switch: Switch
    least_share: float = 1.0
    generator: int | None = None
    """The generator whose output this is while it forms no microgrid itself."""
    preference: float = 0.0
    """Among plans of equal weighted load, having it on is worth this many switching operations."""


class FlowLimit(NamedTuple):
    """The flow from a line's first end to its second, projected on `direction`, has a cap."""

    direction: complex
    kva: float


class FeederLine(NamedTuple):
    ends: tuple[str, str]
    drop_per_kw: float
    drop_per_kvar: float
    switch: Switch
    ratio: float = 1.0
    """With no load, the level at the second end is that at the first divided by this."""
    limits: tuple[FlowLimit, ...] = ()
    closing_operations: int = 0
    """Zero where it is closed now."""


class FeederGenerator(NamedTuple):
    node: str
    p_max_kw: float
    q_max_kvar: float
    p_min_kw: float = -math.inf
    q_min_kvar: float = -math.inf
    level: float = 1.0
    may_stop: bool = False
    """Whether it may form no microgrid, against Eq. 2."""
    may_yield: bool = False
    """Whether another microgrid may take its node."""
    preference: float = 0.0


class Microgrids(NamedTuple):
    closed: tuple[int, ...] = ()
    served: tuple[tuple[int, float], ...] = ()
    """Loads, each with its share."""
    forming: tuple[int, ...] = ()
    bound: float = 0.0
    notes: tuple[str, ...] = ()
    infeasible: str = ""
    """Why there is no plan, if there is none."""

    @staticmethod
    def joined(plans: Iterable["Microgrids"]) -> "Microgrids":
        """One plan from those of separate parts."""
        plans = list(plans)
        return Microgrids(
            tuple(sorted(line for plan in plans for line in plan.closed)),
            tuple(sorted(load for plan in plans for load in plan.served)),
            tuple(sorted(generator for plan in plans for generator in plan.forming)),
            sum(plan.bound for plan in plans),
            tuple(dict.fromkeys(note for plan in plans for note in plan.notes)),
            "; ".join(plan.infeasible for plan in plans if plan.infeasible),
        )


@dataclass(frozen=True)
class Feeder:
    buses: tuple[FeederNode, ...]
    loads: tuple[FeederLoad, ...]
    lines: tuple[FeederLine, ...]
    generators: tuple[FeederGenerator, ...]

    def state(self) -> np.ndarray:
        """What only the local agents know: p, q and s of each load, then c of each line."""
        of_loads = [each for load in self.loads for each in (load.p_kw, load.q_kvar, load.switch)]
        return np.array([*of_loads, *(line.switch for line in self.lines)], float)

    def state_owners(self) -> list[str]:
        """The node at which each entry of `state` is measured."""
        of_loads = [load.node for load in self.loads for _ in range(3)]
        return [*of_loads, *(line.ends[1] for line in self.lines)]

    def state_names(self) -> list[str]:
        of_loads = [f"{e.node}.{key}" for e in self.loads for key in ("p_kw", "q_kvar", "switch")]
        return [*of_loads, *(f"{'-'.join(line.ends)}.switch" for line in self.lines)]

    def with_state(self, state: np.ndarray) -> "Feeder":
        values = iter(state.tolist())
        loads = tuple(
            load._replace(p_kw=next(values), q_kvar=next(values), switch=_nearest(values))
            for load in self.loads
        )
        lines = tuple(line._replace(switch=_nearest(values)) for line in self.lines)
        return replace(self, loads=loads, lines=lines)

    def part_of(self, node: str) -> frozenset[str]:
        """The nodes that can be connected to `node`."""
        usable = (line.ends for line in self.lines if line.switch != Switch.OPEN)
        part = named_components((bus.name for bus in self.buses), usable)
        return frozenset(name for name in part if part[name] == part[node])

    def worth(self, plan: Microgrids) -> float:
        """Eq. 20."""
        return float(sum(self.loads[i].weight * self.loads[i].p_kw * on for i, on in plan.served))


def _nearest(estimates: Iterator[float]) -> Switch:
    return Switch(round(next(estimates)))
