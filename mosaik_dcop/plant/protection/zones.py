"""The zones that faults take out, and the switches that are stuck or held open."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.plant.events import Incident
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

    def assess(self, incidents: Sequence[Incident], standing: Plan) -> Damage:
        """The damage from these incidents. A switch that sticks keeps its state in `standing`."""
        model = self._model
        forced = {
            "switch": np.full(len(model.switches), FREE),
            "load": np.full(len(model.loads), FREE),
        }
        present = {"switch": standing.switch_closed, "load": standing.load_share > 0}
        hit = {
            "bus": np.zeros(len(model.buses), bool),
            "branch": np.zeros(len(model.branches), bool),
            "source": np.zeros(len(model.sources), bool),
        }
        for incident in incidents:
            at = list(incident.positions)
            if incident.kind in hit:
                hit[incident.kind][at] = True
            elif incident.kind in forced:
                state = present[incident.kind][at] if incident.value is None else incident.value
                forced[incident.kind][at] = self._stuck_at.setdefault(incident, np.array(state))
        faults = [incident for incident in incidents if incident.kind in hit]
        misplaced = (forced["switch"] == ~model.normal.switch_closed).any() or 0 in forced["load"]
        branch_faulted = hit["branch"] & model.branches.in_service
        self._spread(hit["bus"], branch_faulted, forced["switch"])
        return Damage(
            bus_faulted=hit["bus"],
            branch_faulted=branch_faulted,
            branch_broken=hit["branch"],
            source_failed=hit["source"] | hit["bus"][source_buses(model)],
            switch_forced=forced["switch"],
            load_forced=forced["load"],
            healthy=not (faults or misplaced),
            repair_expected_s=max((fault.until_s for fault in faults), default=math.inf),
            load_scale=math.prod(each.value or 0.0 for each in incidents if each.kind == "scale"),
        )

    def _spread(
        self, bus_faulted: np.ndarray, branch_faulted: np.ndarray, forced: np.ndarray
    ) -> None:
        """Grow the faults up to the nearest switches that can open, and hold those open."""
        branches, switches = self._model.branches, self._model.switches
        buses, broken = (np.flatnonzero(each).tolist() for each in (bus_faulted, branch_faulted))
        terminals = [terminal for bus in buses for terminal in self._terminals_at[bus]]
        terminals += [(branch, end) for branch in broken for end in (End.FROM, End.TO)]
        while terminals:
            branch, end = terminals.pop()
            here = [
                s for s in self._switches_on[branch] if switches.end[s] & end and forced[s] != 1
            ]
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
