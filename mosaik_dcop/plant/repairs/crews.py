"""The crews' jobs. They are planned centrally, and again whenever a new fault comes."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mosaik_dcop.errors import InputWarning
from mosaik_dcop.plant.backends.interface import Backend, Grid
from mosaik_dcop.plant.events import FAULTS, Incident, element_of, fault_target
from mosaik_dcop.plant.naming import find
from mosaik_dcop.plant.profiles import TIME_TOLERANCE_S
from mosaik_dcop.plant.protection.zones import Protection
from mosaik_dcop.plant.repairs.ordering import Backlog, best_order
from mosaik_dcop.plant.repairs.travel import Roads, Spot
from mosaik_dcop.plant.settings.recovery import RepairSettings
from mosaik_dcop.plant.step_state import Job
from mosaik_dcop.protocol import Observation, Plan

if TYPE_CHECKING:
    from mosaik_dcop.plant.repairs.supply import SupplyEstimate

_MOST_BUS_ESTIMATES = 6_000_000
"""In one plan: the estimates of served load, times the grid's buses."""


class Crews:
    """A crew that has set out for a job finishes it. Each fault's `until_s` is its job's end."""

    def __init__(self, grid: Grid, backend: Backend, incidents: Sequence[Incident]) -> None:
        self._model, self._crews = grid.model, grid.settings.crews or ()
        self._settings = grid.settings.repairs or RepairSettings()
        self._incidents = incidents
        self._roads = Roads(grid.model, backend.exposure().line_length_km)
        self._depots = [
            None
            if crew.depot is None
            else Spot((int(find(grid.model.buses, "bus", crew.depot, f"crews[{k}].depot")[0]),))
            for k, crew in enumerate(self._crews)
        ]
        self._given_order = [
            fault_target(fault, grid.model, f"repairs.order[{k}]")
            for k, fault in enumerate(self._settings.order)
        ]
        self._repairable = [each for each in incidents if each.work_s is not None]
        self._jobs: dict[Incident, Job] = {}
        """In each crew's order."""

    def warn_of_idle_entries(self) -> None:
        repairable = {(each.kind, each.positions) for each in self._repairable}
        for number, (kind, positions, subject) in enumerate(self._given_order):
            if (kind, positions) not in repairable:
                message = f"repairs.order[{number}]: {subject.plain} has no fault with repair_takes"
                warnings.warn(message, InputWarning, stacklevel=2)

    def longest_trip_s(self) -> float:
        goals = [self._roads.spot_of(each) for each in self._repairable]
        if not goals:
            return 0.0
        longest_km = self._roads.trips_km([*goals, *self._depots], goals).max()
        return longest_km * max(crew.s_per_km for crew in self._crews)

    def setting_out(self, t_s: float) -> tuple[Job, ...]:
        """The jobs for which a crew leaves in the step from `t_s`. No later plan changes them."""
        since_s = t_s - TIME_TOLERANCE_S
        jobs = self._jobs.values()
        return tuple(job for job in jobs if 0 <= job.departure_s - since_s < self._model.step_s)

    def plan(
        self,
        t_s: float,
        incidents: Sequence[Incident],
        standing: Plan,
        healthy_over: Callable[[float], Observation],
    ) -> None:
        """`healthy_over` gives the undamaged grid with its mean demand over so many seconds."""
        self._jobs = {
            fault: job
            for fault, job in self._jobs.items()
            if job.departure_s < t_s - TIME_TOLERANCE_S
        }
        waiting = [each for each in incidents if each.work_s and each not in self._jobs]
        if not waiting:
            return
        others = [each for each in incidents if each.kind in FAULTS and each not in waiting]
        backlog = self._backlog(t_s, waiting, others)
        order = list(
            dict.fromkeys(
                job
                for kind, positions, _ in self._given_order
                for job, fault in enumerate(waiting)
                if (fault.kind, fault.positions) == (kind, positions)
            )
        )
        if len(waiting) - len(order) > 1:
            healthy = healthy_over(sum(backlog.work_s) / len(self._crews))
            supply = self._supply(healthy, [*waiting, *others], incidents, standing)
            most_estimates = _MOST_BUS_ESTIMATES / len(self._model.buses)
            order = best_order(backlog, supply.served_mw, order, most_estimates)
        order += [job for job in range(len(waiting)) if job not in order]
        for job, planned in zip(order, backlog.schedule(order), strict=True):
            fault, crew, times_s = waiting[job], planned[0], planned[1:]
            name, event = self._crews[crew].name, self._incidents.index(fault)
            self._jobs[fault] = Job(name, *element_of(self._model, fault), *times_s, event)
            fault.until_s = times_s[-1]

    def _backlog(
        self, t_s: float, waiting: Sequence[Incident], others: Sequence[Incident]
    ) -> Backlog:
        last = {job.crew: fault for fault, job in self._jobs.items()}
        free_s, places = [t_s] * len(self._crews), list(self._depots)
        for number, crew in enumerate(self._crews):
            if fault := last.get(crew.name):
                free_s[number] = max(fault.until_s, t_s)
                places[number] = self._roads.spot_of(fault)
        s_per_km, trip_km = [crew.s_per_km for crew in self._crews], np.zeros((0, 0))
        if any(s_per_km):
            goals = [self._roads.spot_of(fault) for fault in waiting]
            trip_km = self._roads.trips_km([*goals, *places], goals)
        work_s = [fault.work_s or 0.0 for fault in waiting]
        ends_s = [fault.until_s for fault in others]
        return Backlog(t_s, self._model.step_s, work_s, free_s, s_per_km, trip_km.tolist(), ends_s)

    def _supply(
        self,
        healthy: Observation,
        faults: Sequence[Incident],
        incidents: Sequence[Incident],
        standing: Plan,
    ) -> "SupplyEstimate":
        from mosaik_dcop.plant.repairs.supply import SupplyEstimate  # few runs need numba here

        zones = Protection(self._model)
        stuck = [each for each in incidents if each.kind in ("switch", "load")]
        return SupplyEstimate(
            self._model,
            healthy,
            zones.assess(stuck, standing),
            [zones.assess([*stuck, fault], standing) for fault in faults],
            self._settings.ties_and_islands is not False,
        )
