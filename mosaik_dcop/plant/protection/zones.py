"""The zones that faults take out, and the switches that are stuck or held open."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.plant.events import FAULTS, Incident
from mosaik_dcop.protocol import End, GridModel, Plan, source_buses

FREE = -1
"""In `switch_forced` and `load_forced`: the controller may set it."""


@dataclass(frozen=True, eq=False)
class Damage:
    """The fields of `Conditions` that only incidents change."""

    bus_faulted: np.ndarray
    branch_faulted: np.ndarray
    branch_broken: np.ndarray
    source_failed: np.ndarray
    switch_forced: np.ndarray
    load_forced: np.ndarray
    healthy: bool
    repair_expected_s: float
    load_scale: float


class Protection:
    def __init__(self, model: GridModel) -> None:
        self._model = model
        self._stuck_at: dict[Incident, np.ndarray] = {}
        branches, switches = model.branches, model.switches
        self._terminals_at: dict[int, list[tuple[int, End]]] = defaultdict(list)
        for branch in np.flatnonzero(branches.in_service).tolist():
            self._terminals_at[branches.from_bus[branch]].append((branch, End.FROM))
            self._terminals_at[branches.to_bus[branch]].append((branch, End.TO))
        self._switches_on: dict[int, list[int]] = defaultdict(list)
        for switch, branch in enumerate(switches.branch.tolist()):
            self._switches_on[branch].append(switch)

    def assess(
        self,
        incidents: Sequence[Incident],
        standing: Plan,
        stopped_by: Mapping[Incident, np.ndarray] | None = None,
    ) -> Damage:
        """The damage from these incidents. A switch that sticks keeps its state in `standing`.

        Any other switch stops a fault, unless `stopped_by` says which do.
        """
        model, stopped_by = self._model, stopped_by or {}
        forced = {
            "switch": np.full(len(model.switches), FREE),
            "load": np.full(len(model.loads), FREE),
        }
        present = {"switch": standing.switch_closed, "load": standing.load_share > 0}
        for incident in (each for each in incidents if each.kind in forced):
            at = list(incident.positions)
            state = present[incident.kind][at] if incident.value is None else incident.value
            forced[incident.kind][at] = self._stuck_at.setdefault(incident, np.array(state))
        faults = [incident for incident in incidents if incident.kind in FAULTS]
        misplaced = (forced["switch"] == ~model.normal.switch_closed).any() or 0 in forced["load"]
        isolated, can_open = (
            [each for each in faults if each not in stopped_by],
            forced["switch"] != 1,
        )
        bus_faulted, branch_faulted = self._spread(isolated, can_open, forced["switch"])
        for fault, stops in stopped_by.items():
            stops = (stops & can_open) | (forced["switch"] == 0)
            buses, branches = self._spread([fault], stops, forced["switch"])
            bus_faulted, branch_faulted = bus_faulted | buses, branch_faulted | branches
        return Damage(
            bus_faulted=bus_faulted,
            branch_faulted=branch_faulted,
            branch_broken=_hit(faults, "branch", len(model.branches)),
            source_failed=_hit(faults, "source", len(model.sources))
            | bus_faulted[source_buses(model)],
            switch_forced=forced["switch"],
            load_forced=forced["load"],
            healthy=not (faults or misplaced),
            repair_expected_s=max((fault.until_s for fault in faults), default=math.inf),
            load_scale=math.prod(each.value or 0.0 for each in incidents if each.kind == "scale"),
        )

    def _spread(
        self, faults: Sequence[Incident], stops: np.ndarray, forced: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The buses and branches up to the nearest switches of `stops`, which are held open."""
        branches, switches = self._model.branches, self._model.switches
        bus_faulted = _hit(faults, "bus", len(self._model.buses))
        branch_faulted = _hit(faults, "branch", len(branches)) & branches.in_service
        buses, broken = (np.flatnonzero(each).tolist() for each in (bus_faulted, branch_faulted))
        terminals = [terminal for bus in buses for terminal in self._terminals_at[bus]]
        terminals += [(branch, end) for branch in broken for end in (End.FROM, End.TO)]
        while terminals:
            branch, end = terminals.pop()
            here = [s for s in self._switches_on[branch] if switches.end[s] & end and stops[s]]
            if here:
                forced[min(here, key=lambda switch: forced[switch] == FREE)] = 0
                continue
            bus = (branches.from_bus if end == End.FROM else branches.to_bus)[branch]
            if not bus_faulted[bus]:
                bus_faulted[bus] = True
                terminals += self._terminals_at[bus]
            if not branch_faulted[branch]:
                branch_faulted[branch] = True
                terminals += [(branch, End.FROM), (branch, End.TO)]
        return bus_faulted, branch_faulted


def _hit(faults: Sequence[Incident], kind: str, count: int) -> np.ndarray:
    hit = np.zeros(count, bool)
    hit[[at for fault in faults if fault.kind == kind for at in fault.positions]] = True
    return hit
