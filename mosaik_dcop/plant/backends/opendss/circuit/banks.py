"""Make branches of a circuit's lines and transformers. One-phase units side by side make one."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mosaik_dcop.plant.backends.opendss.circuit.elements import BRANCH_KINDS, Element
from mosaik_dcop.plant.backends.opendss.engine import Engine
from mosaik_dcop.plant.naming import BANK_JOINT
from mosaik_dcop.topology.phases import GROUNDS_FROM, GROUNDS_TO, PASSES_GROUND

TABLES = ("line", "trafo", "winding", "impedance")
"""A transformer with windings at three buses is a "trafo" and a "winding", from its first bus."""
_KM_PER_UNIT = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 2.54e-5, 1e-5, 1e-6)
"""By OpenDSS's number for a unit of length. With none, a length is taken as kilometres."""


class Winding(NamedTuple):
    kv: float
    """To ground, in a sound grid."""
    rated_a: float
    rated_mva: float
    is_grounded: bool
    is_across_phases: bool


@dataclass(frozen=True, eq=False)
class BranchPart:
    """A line, transformer, reactor or capacitor in series."""

    element: Element
    admittance_s: np.ndarray
    rated_a: tuple[float, ...]
    """Per terminal."""
    windings: tuple[Winding, ...] = ()
    length_km: float = 0.0
    is_switch: bool = False


@dataclass(frozen=True, eq=False)
class Bank:
    """One branch of the model."""

    table: str
    from_bus: str
    to_bus: str
    parts: tuple[BranchPart, ...]
    open_ends: int
    """In the normal state: 1 for its from-end, 2 for its to-end, 3 for both."""

    @property
    def name(self) -> str:
        return BANK_JOINT.join(part.element.name for part in self.parts)

    def terminals(self, part: BranchPart, end: int) -> list[int]:
        """A part's terminals at the from-end (0) or the to-end (1). A service has two there."""
        bus = (self.from_bus, self.to_bus)[end]
        return [k for k, each in enumerate(part.element.buses) if each == bus]

    def link(self) -> list[int]:
        """Per phase of the to-bus, the one of the from-bus that it hangs from, or −1."""
        link, spare = [-1, -1, -1], [-1, -1, -1]
        for part in self.parts:
            element, first = part.element, self.terminals(part, 0)[0]
            feeding, cut = element.live_conductors(first), frozenset().union(*element.opened)
            for terminal in self.terminals(part, 1) if feeding else ():
                if part.windings and element.phases == 1:
                    fed = element.live_conductors(terminal)
                    pairs = zip(feeding, fed, strict=False)
                    for phase in fed:  # as the third corner of an open delta
                        spare[phase] = feeding[0]
                else:
                    nodes = enumerate(
                        zip(*(element.nodes[k] for k in (first, terminal)), strict=True)
                    )
                    pairs = ((a - 1, b - 1) for k, (a, b) in nodes if k not in cut)  # type: ignore[assignment]
                for one, other in pairs:
                    if 0 <= one < 3 and 0 <= other < 3:
                        link[other] = one
        return [own if own >= 0 else other for own, other in zip(link, spare, strict=True)]

    def grounding(self) -> int:
        flags, towards = 0, [0, 0]
        for part in self.parts:
            if not part.windings:
                return PASSES_GROUND
            ends = [part.windings[self.terminals(part, end)[0]] for end in (0, 1)]
            flags |= PASSES_GROUND * (ends[0].is_grounded and ends[1].is_grounded)
            for end in (0, 1):
                if ends[end].is_grounded and ends[1 - end].is_across_phases:
                    towards[end] += part.element.phases
        # A primary is grounded only by a closed delta; a service has a ground of its own.
        return flags | GROUNDS_FROM * (towards[0] >= 3) | GROUNDS_TO * (towards[1] >= 1)

    def port_admittance_s(self) -> np.ndarray:
        """Between the three phases of the from-bus and those of the to-bus, with all else open."""
        total = np.zeros((6, 6), complex)
        for part in self.parts:
            slots = {(self.from_bus, k + 1): k for k in range(3)}
            slots |= {(self.to_bus, k + 1): k + 3 for k in range(3)}
            element = part.element
            at = [
                slots.setdefault((bus, node), len(slots)) if node else -1
                for bus, nodes in zip(element.buses, element.nodes, strict=True)
                for node in nodes
            ]
            joins = np.eye(len(slots) + 1)[at, :-1]
            y = joins.T @ part.admittance_s @ joins
            total += y[:6, :6]
            if len(slots) > 6:
                total -= y[:6, 6:] @ np.linalg.pinv(y[6:, 6:], 1e-9) @ y[6:, :6]
        return total


def read_banks(
    engine: Engine, elements: Sequence[Element], ties: Mapping[str, tuple[int, ...]]
) -> list[Bank]:
    """In the order of `TABLES`. The engine's matrices must be built, with the ties closed."""
    series = [each for each in elements if each.kind in BRANCH_KINDS and not each.is_shunt]
    neutrals = {
        (bus, node)
        for each in elements
        if each.kind in ("line", "reactor")
        for bus, nodes in zip(each.buses, each.nodes, strict=True)
        for node in nodes
        if node > 3
    }
    batch, together = engine.batch([each.id for each in series]), defaultdict(list)
    for k, element in enumerate(series):
        size = len(element.nodes) * len(element.nodes[0])
        part = _read_part(engine, element, batch.admittance(k).reshape(size, size), neutrals)
        is_tie = element.kind == "line" and element.name in ties
        is_small = element.phases < 3 and len(set(element.buses)) == 2
        together[(frozenset(element.buses), is_tie) if is_small else element.id].append(part)
    banks = [bank for parts in together.values() for bank in _banks_of(parts, ties)]
    return sorted(banks, key=lambda bank: TABLES.index(bank.table))


def _banks_of(parts: list[BranchPart], ties: Mapping[str, tuple[int, ...]]) -> Iterator[Bank]:
    parts.sort(key=lambda part: not part.windings)
    first = parts[0].element
    table = {"line": "line", "transformer": "trafo"}.get(first.kind, "impedance")
    open_ends = sum(end + 1 for end in ties.get(first.name, ())) * (table == "line")
    from_bus, *others = dict.fromkeys(first.buses)
    for number, to_bus in enumerate(others):
        yield Bank("winding" if number else table, from_bus, to_bus, tuple(parts), open_ends)


def _read_part(
    engine: Engine, element: Element, admittance_s: np.ndarray, neutrals: set[tuple[str, int]]
) -> BranchPart:
    circuit = engine.circuit
    if element.kind == "line":
        lines = circuit.Lines
        lines.Name = element.name
        length_km, rated_a = lines.Length * _KM_PER_UNIT[lines.Units], lines.NormAmps or math.inf
        return BranchPart(element, admittance_s, (rated_a, rated_a), (), length_km, lines.IsSwitch)
    if element.kind != "transformer":
        return BranchPart(element, admittance_s, (math.inf, math.inf))
    trafos, windings = circuit.Transformers, []
    trafos.Name, trafos.Wdg = element.name, 1
    allowed = float(engine.ask(element.id, "normhkva")) / trafos.kVA
    trafos.Name = element.name
    for k, (bus, nodes) in enumerate(zip(element.buses, element.nodes, strict=True)):
        trafos.Wdg = k + 1
        is_single = element.phases == 1
        is_across = len(element.live_conductors(k)) > 1 if is_single else trafos.IsDelta
        neutral = next((node for node in nodes if not 1 <= node <= 3), None)
        is_grounded = neutral == 0 or (bus, neutral) in neutrals or trafos.Rneut >= 0
        kv = trafos.kV / (1 if is_single and not is_across else math.sqrt(3))
        rated_a = allowed * trafos.kVA / (trafos.kV if is_single else element.phases * kv)
        ratings = rated_a or math.inf, allowed * trafos.kVA / 1e3 or math.inf
        windings.append(Winding(kv, *ratings, is_grounded and not is_across, is_across))
    return BranchPart(element, admittance_s, tuple(w.rated_a for w in windings), tuple(windings))
