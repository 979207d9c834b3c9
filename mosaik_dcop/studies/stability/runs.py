"""Play one schedule to the frequency model many times, each time with other loads.

This is section 9.1 of Fioretto et al. (2017). In period t a load that is scheduled at μ MW is drawn
from a normal distribution with σ = noise · (1 − αᵗ) · √μ, where α is the dispatch's discount.
The paper's loop is open. In the closed one, each run's agents measure its loads and dispatch again.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mosaik_dcop.plant.checks import Checks
from mosaik_dcop.plant.frequency import swing
from mosaik_dcop.plant.frequency.islands import (
    STANDSTILL,
    Frequency,
    StepDynamics,
    SynchronousIsland,
    at_rest,
    drive_of,
)
from mosaik_dcop.protocol import Conditions, Mode
from mosaik_dcop.studies.stability.redispatch import Redispatch
from mosaik_dcop.studies.stability.schedule import Schedule, Scheduled

NOISES = (1, 2)
_MOST_SAMPLES = 720
_SHORTEST_SAMPLE_S = 1.0
_RAMPED, _RAMPS = slice(swing.SET, swing.MADE + 1), slice(swing.SET_RAMP, swing.MADE_RAMP + 1)


class Runs:
    """All runs of one schedule: one without noise, then `count` at each level of `NOISES`.

    The arrays have one row per run. Run k uses the same random numbers at both levels, under any
    schedule, and for any `count`.
    """

    def __init__(self, schedule: Schedule, count: int, seed: int, open_loop: bool) -> None:
        self.schedule, self._count, self._seed = schedule, count, seed
        self._grid = grid = schedule.plant.grid
        self._frequency = Frequency(grid)
        is_machine = [bool(u.entry and u.entry.inertia_s is not None) for u in grid.units]
        self._frequency.is_stiff &= ~np.array(is_machine, bool)
        self.noise = np.repeat([0, *NOISES], [1] + [count] * len(NOISES))
        self.number = np.r_[0, np.tile(np.arange(count), len(NOISES))]
        checks, closed = Checks(grid), () if open_loop else range(1, len(self.noise))
        self._loops = {run: Redispatch(schedule, checks) for run in closed}

        steps, step_s = schedule.steps, schedule.step_s
        self._parts = max(min(int(step_s / _SHORTEST_SAMPLE_S), _MOST_SAMPLES // steps), 1)
        self._merged = math.ceil(steps / _MOST_SAMPLES)
        samples = math.ceil(steps * self._parts / self._merged)
        self.t_s = np.arange(samples) * step_s * self._merged / self._parts
        """When each sample begins."""
        self.deviation_hz = np.zeros((len(self.noise), samples))
        """The furthest that any island is from nominal within a sample; NaN after a collapse."""
        self.collapsed = np.zeros(len(self.noise), bool)
        self.load_mw = np.zeros(steps)
        """The scheduled total load in each step."""
        self.trips: list[tuple[float, str]] = []
        self.has_swung = False
        self.draws = self.clipped_draws = 0

        shape = len(self.noise), len(grid.units)
        self._motion = np.zeros((shape[0], 4, shape[1]))
        self._power_mw = np.zeros((shape[0], 2, shape[1]))
        """[run, 2, source]: the governor's reference and the electrical output, at present."""
        self._lag_mw = np.zeros_like(self._power_mw)
        """How far `_power_mw` still has to ramp to reach the latest schedule."""
        self._error_mw = np.zeros(shape)
        """What the drawn loads add to each source's output."""
        self._moved_mw = np.zeros(shape)
        """What the run's own dispatch adds to each source's reference."""
        self._offset_mw = np.zeros(shape[1])
        """Each source's output in the plan's power flow less its set-point; added to references."""

    def play(self, on_step: Callable[[], None]) -> None:
        before = self.schedule.start
        drive = drive_of(before.dynamics.plan, before.dynamics.flow, before.dynamics.conditions)
        self._rest(before.dynamics, drive, np.ones(len(self._offset_mw), bool))
        for step, now in enumerate(self.schedule):
            self.load_mw[step] = now.dynamics.flow.load_mva.real.sum()
            self.trips += [(now.dynamics.conditions.t_s, text) for text in now.trips]
            self._step(step, before, now)
            before = now
            on_step()

    def _step(self, step: int, before: Scheduled, now: Scheduled) -> None:
        dynamics, was = now.dynamics, before.dynamics
        drive = drive_of(dynamics.plan, dynamics.flow, dynamics.conditions)
        islands = [i for i in self._frequency.islands_of(dynamics.plan, dynamics.flow) if i.swings]
        swings, jumps = np.zeros((2, len(self._offset_mw)), bool)
        for island in islands:
            swings[island.members] = True
            jumps[island.members] = self._load_jumps(island, before, now)
        self._rest(dynamics, drive, ~swings)
        if not islands:
            return
        self.has_swung = True
        period, into = divmod(step, self.schedule.steps_per_interval)
        if self._loops and (into == 0 or now.is_new_plan or jumps.any()):
            # By now the loads have reached the values that were drawn for the period before.
            for run, measured, _ in self._drawn(period - 1, dynamics, islands):
                self._moved_mw[run] = self._loops[run].decide(was.plan, dynamics, measured)
        start_mw, end_mw = self._ramps(step, now, drive, islands, jumps)
        # A limit that moves with a profile must not cut the ramp short.
        earlier = drive_of(was.plan, was.flow, was.conditions)
        for row, wider in ((swing.LOW, np.minimum), (swing.HIGH, np.maximum)):
            drive[row] = np.where(jumps, drive[row], wider(drive[row], earlier[row]))
        responses = [self._frequency.response(dynamics.flow, each.former) for each in islands]
        for run in np.flatnonzero(~self.collapsed).tolist():
            drive[_RAMPS] = (end_mw[run] - start_mw[run]) / self.schedule.step_s
            for island, response in zip(islands, responses, strict=True):
                drive[_RAMPED] = start_mw[run]
                self._swing(run, step, drive, island.members, response)
        self._power_mw = end_mw

    def _load_jumps(self, island: SynchronousIsland, before: Scheduled, now: Scheduled) -> bool:
        """Whether a fault, switching, shedding, pick-up or `scale_load` makes the load jump."""
        old, new = before.dynamics, now.dynamics
        inside, load_bus = new.flow.bus_island == island.former, self._grid.model.loads.bus
        old_former = old.flow.bus_island[self._grid.source_bus[island.former]]
        ran = self._frequency.islands_of(old.plan, old.flow)
        return (
            before.load_scale != now.load_scale
            or not any(np.array_equal(each.members, island.members) for each in ran)
            or not np.array_equal(inside, old.flow.bus_island == old_former)
            or bool((old.plan.load_share != new.plan.load_share)[inside[load_bus]].any())
        )

    def _rest(self, dynamics: StepDynamics, drive: np.ndarray, which: np.ndarray) -> None:
        """Put the sources marked in `which` into steady state: off, or at nominal frequency."""
        rest = np.where(dynamics.plan.source_mode != Mode.OFF, at_rest(drive), STANDSTILL)[:, which]
        self._offset_mw[which], rest[swing.TRIM] = rest[swing.TRIM], 0
        self._motion[:, :, which], self._power_mw[:, :, which] = rest, rest[swing.VALVE]

    def _ramps(
        self,
        step: int,
        now: Scheduled,
        drive: np.ndarray,
        islands: list[SynchronousIsland],
        jumps: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """References and demand at the step's start and end. A new schedule, and each period's
        loads, are reached along a straight line by the end of the interval."""
        period, into = divmod(step, self.schedule.steps_per_interval)
        if now.is_new_plan:
            self._offset_mw = at_rest(drive)[swing.TRIM] * (
                now.dynamics.plan.source_mode != Mode.OFF
            )
            self._motion[:, swing.TRIM, jumps] = 0
        drive[swing.SET] += self._offset_mw

        def goal_mw() -> np.ndarray:
            return drive[_RAMPED] + np.stack((self._moved_mw, self._error_mw), axis=1)

        start_mw = self._power_mw
        if jumps.any():
            self._error_mw = self._draw(period - (into == 0), now.dynamics, islands)
            start_mw[:, :, jumps], self._lag_mw[:, :, jumps] = goal_mw()[:, :, jumps], 0
        if into == 0 or (self._loops and (now.is_new_plan or jumps.any())):
            self._error_mw = self._draw(period, now.dynamics, islands)
        if into == 0 or now.is_new_plan:
            self._lag_mw = goal_mw() - start_mw
        self._lag_mw *= 1 - 1 / (self.schedule.steps_per_interval - into)
        return start_mw, goal_mw() - self._lag_mw

    def _draw(
        self, period: int, dynamics: StepDynamics, islands: list[SynchronousIsland]
    ) -> np.ndarray:
        """What a period's loads add to each source's output in the AC power flow."""
        error_mw, operation = np.zeros_like(self._error_mw), self.schedule.plant.operation
        for run, conditions, shares in self._drawn(period, dynamics, islands):
            self.draws += len(shares)
            self.clipped_draws += int((abs(shares) > 1).sum())
            plan = self._loops[run].on(dynamics.plan) if self._loops else dynamics.plan
            perturbed = operation.settle(plan, conditions)[1]
            error_mw[run] = (perturbed.source_mva - dynamics.flow.source_mva).real
        return error_mw

    def _drawn(
        self, period: int, dynamics: StepDynamics, islands: list[SynchronousIsland]
    ) -> Iterator[tuple[int, Conditions, np.ndarray]]:
        """Each noisy run, its loads in a period, and the shares by which those were perturbed."""
        options, flow = self.schedule.options, dynamics.flow
        uncertainty = 1 - options.discount ** min(max(period, 0), options.horizon)
        drawn = np.isin(flow.bus_island[self._grid.model.loads.bus], [i.former for i in islands])
        drawn &= flow.load_mva.real > 0
        if not (uncertainty and drawn.any()):
            return
        normal = np.random.default_rng([self._seed, period]).normal(size=(self._count, len(drawn)))
        spread = uncertainty / np.sqrt(np.where(drawn, flow.load_mva.real, np.inf))
        for run in np.flatnonzero(~self.collapsed & (self.noise > 0)).tolist():
            share = self.noise[run] * spread * normal[self.number[run]]
            # Clip at -100 % so that no load turns into a source, and at +100 % to keep the mean.
            load_mva = dynamics.conditions.load_mva * (1 + share.clip(-1, 1))
            yield run, replace(dynamics.conditions, load_mva=load_mva), share[drawn]

    def _swing(
        self, run: int, step: int, drive: np.ndarray, members: np.ndarray, response: swing.Response
    ) -> None:
        """Integrate one island's frequency over one step. A collapse ends the run."""
        limits, machines = self._frequency.limits, self._frequency.machines
        floor, ceiling = map(limits.deviation, (limits.collapse_below_hz, limits.collapse_above_hz))
        motion, trace_hz = self._motion[run], self.deviation_hz[run]
        part_s = self.schedule.step_s / self._parts
        ramped_mw, rise_mw = drive[_RAMPED], drive[_RAMPS] * part_s
        diverges = np.isnan(rise_mw[:, members]).any()
        for part in range(step * self._parts, (step + 1) * self._parts):
            sample, low, high = part // self._merged, -1.0, 0.0
            if not diverges:
                low, high = swing.advance(
                    machines, motion, drive, members, response, part_s, floor, ceiling
                )[2:4]
            furthest = max(low, floor) if -low > high else min(high, ceiling)
            if abs(furthest * limits.nominal_hz) > abs(trace_hz[sample]):
                trace_hz[sample] = furthest * limits.nominal_hz
            if low < floor or high > ceiling:
                self.collapsed[run], trace_hz[sample + 1 :] = True, np.nan
                return
            ramped_mw += rise_mw
