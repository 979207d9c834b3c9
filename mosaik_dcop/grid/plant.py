"""The grid through time: it takes events and plans, and says what comes of them."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp

from mosaik_dcop.grid.checks import Checks, widened
from mosaik_dcop.grid.conditions import ConditionReader
from mosaik_dcop.grid.events import Timeline, resolve_events
from mosaik_dcop.grid.grid import describe
from mosaik_dcop.grid.inputs import Inputs, load_profiles
from mosaik_dcop.grid.operation import Operation
from mosaik_dcop.grid.protection import Protection
from mosaik_dcop.grid.settings import GridSettings
from mosaik_dcop.grid.switching import switch_actions, switching_order
from mosaik_dcop.protocol import (
    Action,
    Conditions,
    Happening,
    IslandFrequency,
    Limits,
    Mode,
    Observation,
    Outage,
    Plan,
    StepState,
)

_CURTAILING_PASSES = 4


class Plant:
    """Call `begin_step`; then `observe` plans and `apply` one; then read `state`."""

    def __init__(
        self,
        net: pp.pandapowerNet,
        settings: GridSettings,
        step_s: float,
        folder: Path = Path(),
        passive: bool = False,
    ) -> None:
        self.grid = grid = describe(net, settings, step_s)
        incidents = resolve_events(settings, grid.model)
        outages = [
            Outage(i.positions, i.from_s, i.until_s) for i in incidents if i.kind == "outage"
        ]
        self.model = replace(grid.model, outages=tuple(outages))
        self.inputs = Inputs(grid, load_profiles(grid, net, folder))
        self.timeline = Timeline(incidents)
        self.operation = Operation(grid, passive)
        self._passive = passive
        self._reader = ConditionReader(grid, self.inputs)
        self._protection = Protection(grid.model)
        self._checks = Checks(grid)
        self._commanded = self._standing = grid.model.normal
        self._damage = self._no_damage = self._protection.assess([], self._standing)
        self._revision = 0
        self._conditions = self._reader.read(0.0, self._damage, 0)
        self._happenings: list[Happening] = []
        self._actions: list[Action] = []
        self._limits: Limits | None = None
        self._last_seen: tuple[Plan, Observation] | None = None
        if not passive:
            self._load_in_proportion()

    def begin_step(self, t_s: float) -> None:
        changes = self.timeline.advance(t_s)
        if changes:
            self._damage = self._protection.assess(self.timeline.active, self._standing)
        faults = ("bus", "branch", "source")
        self._happenings = [
            Happening(
                ("fault" if begins else "repair") if each.kind in faults else "event",
                each.describe(begins),
            )
            for each, begins in changes
        ]
        conditions = self._reader.read(t_s, self._damage, self._revision)
        if any(each.kind not in ("scale", "outage") for each, _ in changes) or not np.array_equal(
            conditions.source_available, self._conditions.source_available
        ):
            self._revision += 1
            conditions = replace(conditions, revision=self._revision)
        self._conditions, self._limits, self._last_seen = conditions, None, None
        before, self._standing = (
            self._standing,
            self.operation.effective(self._commanded, conditions)[0],
        )
        self._actions = (
            switch_actions(self.model, before, self._standing, "protection", "repair")
            if changes
            else []
        )

    def observe(self, plan: Plan | None = None) -> Observation:
        """The grid under a plan, by default the standing one. Nothing changes."""
        plan = plan or self._commanded
        if self._last_seen is None or self._last_seen[0] is not plan:
            self._last_seen = plan, self._evaluate(plan)
        return self._last_seen[1]

    def forecast(self, offsets_s: Iterable[float]) -> tuple[Conditions, ...]:
        """Later conditions by the profiles, if no further event comes."""
        now_s = self._conditions.t_s
        return tuple(
            self._reader.read(now_s + ahead_s, self._damage, self._revision)
            for ahead_s in offsets_s
        )

    def apply(self, plan: Plan) -> None:
        after = self.operation.effective(plan, self._conditions)[0]
        self._actions += switching_order(self.model, self._standing, after, "controller")
        self._commanded, self._standing = plan, after

    def state(self) -> StepState:
        """What the standing plan comes to, once overloaded sources have protected themselves."""
        observation, trips = self.observe(), []
        for attempt in range(0 if self._passive else _CURTAILING_PASSES + 1):
            relieved, causes = self._relieve(observation, may_curtail=attempt < _CURTAILING_PASSES)
            if relieved is None:
                break
            observation = self._evaluate(relieved)
            trips += [Happening("trip", cause) for cause in causes]
        net = self.operation.power_flow.working.net
        moves_taps = self.operation.power_flow.uses_runpp
        tap_pos = (
            np.r_[net.trafo.tap_pos, net.trafo3w.tap_pos].astype(float)
            if moves_taps
            else np.zeros(0)
        )
        formers = np.unique(observation.flow.bus_island).tolist()
        frequencies = tuple(IslandFrequency(k, 50.0, 50.0, 50.0, 0.0) for k in formers if k >= 0)
        unlimited = np.full(len(self.model.sources), np.nan)
        happenings, actions = (*self._happenings, *trips), tuple(self._actions)
        return StepState(
            observation, happenings, actions, tap_pos, frequencies, unlimited, unlimited
        )

    def _evaluate(self, plan: Plan) -> Observation:
        conditions = self._conditions
        stated = self._checks.normal_limits if conditions.healthy else self._checks.emergency_limits
        is_usual = self._passive or (conditions.healthy and _same_plan(plan, self.model.normal))
        if not is_usual and self._limits is None:
            undamaged = self._reader.read(
                conditions.t_s, replace(self._no_damage, load_scale=self._damage.load_scale), 0
            )
            flows = (
                self.operation.settle(self.model.normal, each)[1]
                for each in (undamaged, conditions)
            )
            self._limits = widened(stated, *flows)
        plan, flow = self.operation.settle(plan, conditions)
        in_force = None if is_usual else self._limits
        violations = self._checks.violations(plan, flow, conditions, stated, in_force)
        limits = in_force or (widened(stated, flow, flow) if violations else stated)
        return Observation(0, conditions, plan, flow, limits, violations)

    def _relieve(self, seen: Observation, may_curtail: bool) -> tuple[Plan | None, list[str]]:
        """Infeeds back off where an island has too much power; any other overload trips it."""
        plan, flow, sources = seen.plan, seen.flow, self.model.sources
        troubles = [*self._checks.beyond_ratings(plan, flow, seen.conditions, reserve=0.0)]
        troubles += [
            v for v in seen.violations if v.kind == "diverged" and not sources[v.position].external
        ]
        if not troubles:
            return None, []
        mode, infeed_share, causes = plan.source_mode.copy(), plan.infeed_share.copy(), []
        for former in dict.fromkeys(trouble.position for trouble in troubles):
            trouble = next(each for each in troubles if each.position == former)
            feeding = (flow.bus_island[self.model.infeeds.bus] == former) & (
                flow.infeed_mva.real > 0
            )
            infeed_mw, surplus_mw = (
                flow.infeed_mva.real[feeding].sum(),
                trouble.limit - trouble.value,
            )
            if may_curtail and trouble.kind == "source_p" and 0 < surplus_mw <= infeed_mw:
                infeed_share[feeding] *= max(1 - 1.05 * surplus_mw / infeed_mw, 0)
            else:
                mode[flow.bus_island[self.grid.source_bus] == former] = Mode.OFF
                causes.append(f"the island of {sources[former].name} trips: {trouble}")
        return replace(plan, source_mode=mode, infeed_share=infeed_share), causes

    def _load_in_proportion(self) -> None:
        """With no external grid, the running sources start at equal shares of their ratings."""
        conditions, normal = self._conditions, self.model.normal
        runs = (normal.source_mode != Mode.OFF) & conditions.source_available
        rating_mw = conditions.source_p_max_mw
        if (
            not runs.any()
            or self.grid.source_external[runs].any()
            or np.isinf(rating_mw[runs]).any()
        ):
            return
        droop_weight, self.operation.p_weight = self.operation.p_weight, rating_mw
        _, flow = self.operation.settle(
            replace(normal, source_p_mw=np.zeros(len(runs))), conditions
        )
        self.operation.p_weight = droop_weight
        for source in np.flatnonzero(runs & ~np.isnan(flow.source_mva)):
            table, row = self._reader.own_row[source]
            sign = -1 if table == "storage" else 1
            self.inputs.held[table, "p_mw"][row] = sign * flow.source_mva[source].real
            if table != "source":
                self.inputs.held[table, "scaling"][row] = 1.0


def _same_plan(one: Plan, other: Plan) -> bool:
    return one is other or all(
        np.array_equal(value, vars(other)[key], equal_nan=True) for key, value in vars(one).items()
    )
