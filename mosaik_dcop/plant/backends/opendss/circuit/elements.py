"""Read how the elements of a compiled circuit are connected, and find its ties."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.plant.backends.opendss.engine import Engine

BRANCH_KINDS = ("line", "transformer", "reactor", "capacitor")
_POWER_KINDS = ("vsource", "load", "generator", "pvsystem", "storage")
_DUMMY_BUS = re.compile(r"(.+?)[_-]?open|open[_-]?(.+)")


@dataclass(frozen=True, eq=False)
class Element:
    kind: str
    name: str
    phases: int
    buses: tuple[str, ...]
    nodes: tuple[tuple[int, ...], ...]
    """Per terminal and conductor. Node 0 is ground, 1 to 3 are phases, and others neutrals."""
    opened: tuple[frozenset[int], ...]
    """Per terminal, its open conductors."""

    @property
    def id(self) -> str:
        return f"{self.kind}.{self.name}"

    @property
    def is_shunt(self) -> bool:
        return len(set(self.buses)) == 1 or not any(map(any, self.nodes[1:]))

    @property
    def open_terminals(self) -> tuple[int, ...]:
        """Those that are open on all phases, counted from 0."""
        return tuple(k for k, opened in enumerate(self.opened) if len(opened) >= self.phases)

    def live_conductors(self, terminal: int) -> list[int]:
        """The phases, from 0, to which a terminal is connected, in the order of its conductors."""
        return [node - 1 for node in self.nodes[terminal] if 1 <= node <= 3]


def read_elements(engine: Engine) -> list[Element]:
    """All that are enabled and carry power. The engine's list of buses must be up to date."""
    circuit, found = engine.circuit, []
    active = circuit.ActiveCktElement
    for element in circuit.AllElementNames:
        kind, _, name = element.lower().partition(".")
        if kind not in (*BRANCH_KINDS, *_POWER_KINDS):
            continue
        circuit.SetActiveElement(element)
        if not active.Enabled:
            continue
        buses = tuple(map(bus_name, active.BusNames))
        nodes = tuple(map(tuple, np.reshape(active.NodeOrder, (len(buses), -1)).tolist()))
        opened = tuple(
            frozenset(k for k in range(len(nodes[0])) if active.IsOpen(end, k + 1))
            if active.IsOpen(end, 0)
            else frozenset()
            for end in range(1, len(buses) + 1)
        )
        found.append(Element(kind, name, active.NumPhases, buses, nodes, opened))
    return found


def bus_name(connection: str) -> str:
    """As "650" for "650.1.2"."""
    return connection.partition(".")[0].lower()


def find_ties(
    engine: Engine, elements: list[Element]
) -> tuple[dict[str, tuple[int, ...]], list[str]]:
    """By line, the terminals at which it is open; and commands that make it a line to close.

    A tie is an opened line, a disabled one, or one to a dummy bus such as `300_open`.
    """
    circuit = engine.circuit
    uses = Counter(bus for element in elements for bus in set(element.buses))
    lines = [each for each in elements if each.kind == "line" and not each.is_shunt]
    ties = {line.name: line.open_terminals for line in lines if line.open_terminals}
    commands = [f"close line.{name} {end + 1}" for name, ends in ties.items() for end in ends]
    for line in lines:
        for end, bus in enumerate(line.buses):
            match = _DUMMY_BUS.fullmatch(bus) if uses[bus] == 1 else None
            if match and (real := match[1] or match[2]) in uses and real not in line.buses:
                nodes = ".".join(map(str, line.nodes[end]))
                commands.append(f"edit {line.id} bus{end + 1}={real}.{nodes}")
                ties[line.name] = (end,)
    enabled = {each.name for each in elements if each.kind == "line"}
    for name in circuit.Lines.AllNames if circuit.Lines.Count else ():
        if name not in enabled:
            ends = {bus_name(engine.ask(f"line.{name}", key)) for key in ("bus1", "bus2")}
            if len(ends) == 2 and ends <= uses.keys():
                commands += [f"enable line.{name}", f"close line.{name} 1", f"close line.{name} 2"]
                ties[name] = (0, 1)
    return ties, commands
