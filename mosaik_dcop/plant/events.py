"""The scenario's events, resolved against the grid and laid out in time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mosaik_dcop.errors import InputError, nearest_name
from mosaik_dcop.plant.naming import Subject, as_meant, find, subject_of
from mosaik_dcop.plant.profiles import TIME_TOLERANCE_S
from mosaik_dcop.plant.settings.events import Event, Fault, LinkBetween, Stuck, offset_s
from mosaik_dcop.plant.settings.grid import GridSettings
from mosaik_dcop.plant.step_state import StepEvent
from mosaik_dcop.protocol import GridModel

IncidentKind = Literal["bus", "branch", "source", "switch", "load", "scale", "outage"]
FAULTS = ("bus", "branch", "source")
"""The kinds of incident that are faults."""


@dataclass(eq=False)
class Incident:
    """A fault on a bus, branch or source, a stuck switch or load, a scaling, or a lost link."""

    kind: IncidentKind
    positions: tuple[int, ...]
    subject: Subject
    from_s: float = 0.0
    until_s: float = math.inf
    """For a crew's job, this is its planned end, and changes with the plan."""
    value: float | None = None
    """The scale factor, or 1 and 0 for stuck closed and open."""
    work_s: float | None = None
    """What a crew needs for the repair."""

    def as_event(self, begins: bool) -> StepEvent:
        """The entry in the event log for its beginning or its end."""
        kind = ("fault" if begins else "repair") if self.kind in FAULTS else "event"
        text, named_text = (self._describe(subject, begins) for subject in self.subject)
        return StepEvent(kind, text, named_text, self.subject.named)

    def as_isolated(self) -> StepEvent:
        text, named_text = (f"{subject} isolated by hand" for subject in self.subject)
        return StepEvent("isolation", text, named_text, self.subject.named)

    def _describe(self, subject: str, begins: bool) -> str:
        if self.kind == "scale":
            return f"{subject} {'scaled' if begins else 'no longer scaled'} by {self.value:g}"
        if self.kind == "outage":
            return f"{subject} {'down' if begins else 'back'}"
        if not begins:
            return f"{subject} repaired"
        if self.kind in ("switch", "load"):
            return f"{subject} stuck" + {None: "", 0: " open", 1: " closed"}[self.value]  # type: ignore[index]
        return f"fault on {subject}"


class Timeline:
    """An incident acts from the first step at or after its time, and for at least one step."""

    def __init__(self, incidents: Iterable[Incident]) -> None:
        self.active: list[Incident] = []
        self._coming = sorted(incidents, key=lambda incident: incident.from_s)[::-1]
        self._changes: list[tuple[Incident, bool]] = []

    def begin(self, incident: Incident) -> None:
        self.active.append(incident)
        self._changes.append((incident, True))

    def end(self, incident: Incident) -> None:
        self.active.remove(incident)
        self._changes.append((incident, False))

    def next_change_s(self) -> float:
        coming_s = self._coming[-1].from_s if self._coming else math.inf
        return min([coming_s, *(each.until_s for each in self.active)])

    def advance(self, t_s: float) -> list[tuple[Incident, bool]]:
        """What has begun (True) or ended (False) since the last call."""
        for incident in [each for each in self.active if each.until_s <= t_s + TIME_TOLERANCE_S]:
            self.end(incident)
        while self._coming and self._coming[-1].from_s <= t_s + TIME_TOLERANCE_S:
            self.begin(self._coming.pop())
        changes, self._changes = self._changes, []
        return changes


def resolve_events(settings: GridSettings, model: GridModel) -> list[Incident]:
    incidents = []
    for number, event in enumerate(settings.events):
        from_s = offset_s(event.at, settings.start, f"events[{number}].at")
        kind, positions, subject, value = _target(
            event, model, f"events[{number}].{event.choice[0]}"
        )
        until_s = from_s + (event.repair_after or math.inf)
        incidents.append(
            Incident(kind, positions, subject, from_s, until_s, value, event.repair_takes)
        )
    return incidents


def element_of(model: GridModel, fault: Incident) -> tuple[str, int, str]:
    """The table, index and name of what has failed."""
    at = fault.positions[0]
    if fault.kind == "source":
        return model.sources[at].table, model.sources[at].index, model.sources[at].name
    elements = model.buses if fault.kind == "bus" else model.branches
    return elements.table[at], int(elements.index[at]), elements.name[at]


_Target = tuple[IncidentKind, tuple[int, ...], Subject, float | None]


def _target(event: Event, model: GridModel, key: str) -> _Target:
    if event.fault is not None:
        return *fault_target(event.fault, model, key), None
    if event.stuck is not None:
        return _stuck_target(event.stuck, model, key)
    if event.agent_down is not None:
        (bus,) = find(model.buses, "bus", event.agent_down.bus, f"{key}.bus").tolist()
        return "outage", (bus,), subject_of(model.buses, bus, prefix="agent at "), None
    if event.link_down is not None:
        ends = _link_ends(event.link_down, model, key)
        return "outage", ends, subject_of(model.buses, *ends, prefix="link between "), None
    return "scale", (), Subject("demand", "demand"), event.scale_load


def fault_target(
    fault: Fault, model: GridModel, key: str
) -> tuple[IncidentKind, tuple[int, ...], Subject]:
    table, reference = fault.choice
    key = f"{key}.{table}"
    if table in ("ext_grid", "source"):
        position = _find_source(model, table, reference, key)
        name = model.sources[position].name
        return "source", (position,), Subject(name, name)
    elements = model.buses if table == "bus" else model.branches
    positions = tuple(find(elements, table, reference, key).tolist())
    return "bus" if table == "bus" else "branch", positions, subject_of(elements, positions[0])


def _find_source(model: GridModel, table: str, reference: int | str, key: str) -> int:
    among = {
        position: source
        for position, source in enumerate(model.sources)
        if table == "source" or source.table == table
    }
    reference = as_meant(reference, [source.name for source in among.values()])
    for position, source in among.items():
        if reference == source.name or (source.table, source.index) == (table, reference):
            return position
    for position, source in among.items() if model.buses.by_name else ():
        if str(reference).lower() == source.name.lower():
            return position
    by_index = isinstance(reference, int) and table == "ext_grid"
    hint = nearest_name(reference, [s.index if by_index else s.name for s in among.values()])
    raise InputError(f"{key}: the grid has no {table} {reference!r}. {hint}")


def _stuck_target(stuck: Stuck, model: GridModel, key: str) -> _Target:
    table, reference = stuck.choice
    key, value = f"{key}.{table}", {None: None, "open": 0.0, "closed": 1.0}[stuck.state]
    if table == "load":
        (load,) = find(model.loads, "load", reference, key).tolist()
        return "load", (load,), subject_of(model.loads, load, prefix="switch of "), value
    if table == "switch":
        (switch,) = find(model.switches, "switch", reference, key).tolist()
        return "switch", (switch,), subject_of(model.switches, switch), value
    (line,) = find(model.branches, "line", reference, key)
    switches = tuple(np.flatnonzero(model.switches.branch == line).tolist())
    if not switches:
        raise InputError(f"{key}: {model.branches.label(line)} has no switch")
    return "switch", switches, subject_of(model.branches, line, prefix="switch of "), value


def _link_ends(link: LinkBetween, model: GridModel, key: str) -> tuple[int, ...]:
    if link.buses is not None:
        return tuple(int(find(model.buses, "bus", bus, f"{key}.buses")[0]) for bus in link.buses)
    (line,) = find(model.branches, *link.choice, f"{key}.line")
    return int(model.branches.from_bus[line]), int(model.branches.to_bus[line])
