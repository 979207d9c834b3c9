"""How islands protect themselves during a step, whatever the controller has planned."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.checks import Checks
from mosaik_dcop.plant.energy.stores import Energy
from mosaik_dcop.plant.frequency.islands import Frequency, StepDynamics
from mosaik_dcop.plant.step_state import IslandFrequency, Trip
from mosaik_dcop.protocol import Mode, Observation, Plan, Violation

_CURTAILING_PASSES = 4
Evaluate = Callable[[Plan], Observation]


@dataclass(frozen=True, eq=False)
class ProtectedStep:
    observation: Observation
    """The state after all protection has acted."""
    frequencies: tuple[IslandFrequency, ...]
    swings: tuple[Violation, ...]
    """The violations of frequency and RoCoF limits, also in islands that collapsed."""
    trips: tuple[Trip, ...]
    dynamics: StepDynamics


class IslandProtection:
    def __init__(
        self, grid: Grid, checks: Checks, frequency: Frequency, energy: Energy, passive: bool
    ) -> None:
        self._grid, self._model, self._passive = grid, grid.model, passive
        self._checks, self._frequency, self._energy = checks, frequency, energy

    def ride_through(self, seen: Observation, is_new: bool, evaluate: Evaluate) -> ProtectedStep:
        """Let relays and source protection act."""
        frequency, conditions = self._frequency, seen.conditions
        if not frequency.binds:
            seen, trips = self._protect_sources(seen, evaluate)
            dynamics = frequency.follow(seen.plan, seen.flow, conditions, is_new)
            return ProtectedStep(seen, tuple(dynamics.islands), (), trips, dynamics)
        dynamics = frequency.follow(
            seen.plan, seen.flow, conditions, is_new, lambda plan: evaluate(plan).flow
        )
        if dynamics.plan is not seen.plan:
            seen = evaluate(dynamics.plan)
        seen, trips = self._protect_sources(seen, evaluate)
        islands, trips = tuple(dynamics.islands), (*dynamics.trips, *trips)
        if swings := tuple(frequency.violations(islands)):
            seen = replace(seen, violations=seen.violations + swings)
        if trips:
            dynamics = replace(dynamics, plan=seen.plan, flow=seen.flow)
            islands = tuple(each for each in islands if seen.plan.source_mode[each.island])
        return ProtectedStep(seen, islands, swings, trips, dynamics)

    def _protect_sources(
        self, seen: Observation, evaluate: Evaluate
    ) -> tuple[Observation, tuple[Trip, ...]]:
        trips: list[Trip] = []
        for attempt in range(_CURTAILING_PASSES + 1):
            relieved = self._relieve(seen, trips, attempt < _CURTAILING_PASSES)
            if relieved is None:
                break
            seen = evaluate(relieved)
        return seen, tuple(trips)

    def _relieve(self, seen: Observation, trips: list[Trip], may_curtail: bool) -> Plan | None:
        """Curtail infeeds in an island with a surplus, and trip any other that is overloaded.

        Returns the changed plan, or None if nothing had to change.
        """
        plan, flow, sources = seen.plan, seen.flow, self._model.sources
        if self._passive or not seen.violations:
            return None
        overloads = [*self._checks.beyond_ratings(plan, flow, seen.conditions, reserve=0.0)]
        overloads += [
            v for v in seen.violations if v.kind == "diverged" and not sources[v.position].external
        ]
        mode, infeed_share = plan.source_mode.copy(), plan.infeed_share.copy()
        has_changed = False
        for former in dict.fromkeys(overload.position for overload in overloads):
            overload = next(each for each in overloads if each.position == former)
            feeding = flow.bus_island[self._model.infeeds.bus] == former
            feeding &= flow.infeed_mva.real > 0
            infeed_mw = flow.infeed_mva.real[feeding].sum()
            surplus_mw = overload.limit - overload.value
            if may_curtail and overload.kind == "source_p" and 0 < surplus_mw <= infeed_mw:
                infeed_share[feeding] *= max(1 - 1.05 * surplus_mw / infeed_mw, 0)
            elif self._is_left_to_relays(overload):
                continue
            else:
                mode[flow.bus_island[self._grid.source_bus] == former] = Mode.OFF
                trips.append(Trip("violation", former, overload))
            has_changed = True
        return replace(plan, source_mode=mode, infeed_share=infeed_share) if has_changed else None

    def _is_left_to_relays(self, overload: Violation) -> bool:
        """Whether an overload only moves the frequency. A store that runs out trips instead."""
        return (
            self._frequency.binds
            and overload.kind == "source_p"
            and self._model.sources[overload.position].p_max_mw > 0
            and self._energy.can_sustain(overload.position, overload.value)
        )


def latched(plan: Plan, before: Plan, after: Plan) -> Plan:
    """`plan` without the loads and sources that protection took away between two states."""
    return replace(
        plan,
        load_share=np.where(
            after.load_share < before.load_share, after.load_share, plan.load_share
        ),
        source_mode=plan.source_mode * ((after.source_mode > 0) | (before.source_mode == 0)),
    )


def released(grid: Grid, held: Plan, commanded: Plan, bus_island: np.ndarray) -> Plan:
    """Bring back the loads and sources that relays shed, where an external grid feeds them."""
    is_fed = (bus_island >= 0) & grid.source_external[bus_island]
    return replace(
        held,
        load_share=np.where(is_fed[grid.model.loads.bus], commanded.load_share, held.load_share),
        source_mode=np.where(is_fed[grid.source_bus], commanded.source_mode, held.source_mode),
    )
