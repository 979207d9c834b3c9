"""The phases of an unbalanced grid: how they are wired, and which are live and grounded."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from mosaik_dcop.topology.graph import Graph

PHASE_NAMES = ("a", "b", "c")
GROUNDS_FROM, GROUNDS_TO, PASSES_GROUND = 1, 2, 4
"""The flags of `Phases.grounding`."""
IN_ORDER_PU = np.exp(-2j * np.pi / 3 * np.arange(3))
SEQUENCES = np.array([IN_ORDER_PU.conj(), IN_ORDER_PU]) / 3
"""From a bus's three voltages to their positive and negative sequence."""


@dataclass(frozen=True, eq=False)
class Phases:
    """The last axis of an array runs over phases; one of length 2 over a branch's from and to end.

    Voltages are to ground. A voltage times a conjugate current is the power of that phase in MVA.
    """

    at_bus: np.ndarray
    """The phases that each bus has. It is supplied only if all of them are live."""
    feeder_phase: np.ndarray
    """The phase of the substation from which each one hangs. Both legs of a service share one."""
    link: np.ndarray
    """Per branch and phase of its to-bus, the phase of its from-bus that it joins, or −1."""
    transfer: np.ndarray
    impedance_pu: np.ndarray
    """[branch, the end that is fed, 3, 3], Kersting's A and B: V = A·V(other end) − B·I."""
    can_feed: np.ndarray
    """Per branch and end: False if a switch must not feed that end, since it would leave some bus
    without a phase or without its ground."""
    grounding: np.ndarray
    needs_ground: np.ndarray
    """Per bus: it has a load between phase and ground, and is grounded in the normal state."""
    load_split: np.ndarray
    infeed_split: np.ndarray
    source_split: np.ndarray
    """The complex share of each one's power on each phase of its bus."""
    source_grounds: np.ndarray
    source_rating_mva: np.ndarray
    """Of each of its phases."""

    def name(self, bus: int, phase: int | np.integer) -> str:
        """What a phase of a bus is called at the substation."""
        return PHASE_NAMES[self.feeder_phase[bus, phase]]

    def on_feeder_phase(self, bus: np.ndarray, split: np.ndarray) -> np.ndarray:
        """For loads or infeeds, the share of their power on each phase of the substation."""
        return np.einsum("kp,kpq->kq", split.real, np.eye(3)[self.feeder_phase[bus]]).round(9)

    def feeder_phases(self, bus: np.ndarray, has: np.ndarray) -> list[str]:
        """For each bus, the substation's phases among those that it `has`, such as "ac"."""
        found = self.on_feeder_phase(bus, has * 1.0) > 0
        return ["".join(compress(PHASE_NAMES, each)) for each in found.tolist()]


def live_phases(buses: Graph, link: np.ndarray, closed: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Per bus and phase, whether `closed` branches join it to one that is `held` by a source."""
    branch, phase = np.nonzero((link >= 0) & closed[:, None])
    ends = 3 * buses.one[branch] + link[branch, phase], 3 * buses.other[branch] + phase
    part = Graph(3 * buses.count, *ends).components().reshape(-1, 3)
    return np.isin(part, part[held])


def grounded(buses: Graph, grounding: np.ndarray, closed: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Per bus, whether it has a ground: from a transformer, or from a source `at` some bus."""
    flags = grounding * closed
    part = buses.components(flags & PASSES_GROUND > 0)
    windings = buses.one[flags & GROUNDS_FROM > 0], buses.other[flags & GROUNDS_TO > 0]
    return np.isin(part, part[np.concatenate([at, *windings])])


def unbalance_percent(voltage_pu: np.ndarray) -> np.ndarray:
    """Negative over positive sequence (IEC 61000-4-30); NaN unless a bus has three live phases."""
    one, other = abs(np.einsum("sp,kp->sk", SEQUENCES, voltage_pu))
    # The phases of a bus may be numbered in either order.
    return 100 * np.minimum(one, other) / np.maximum(one, other)
