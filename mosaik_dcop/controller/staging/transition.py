"""The plans that lie between the standing one and a goal, island by island."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.protocol import GridModel, Mode, Observation, Plan, source_buses
from mosaik_dcop.topology.graph import Graph


class Transition:
    """One island's change from the standing plan (part 0) to the goal (part 1).

    If frequency `falls`, the change picks load up; else it drops load and adds infeed. A part below
    0 goes the opposite way, and gives up load or infeed that the island has now.
    """

    def __init__(
        self,
        model: GridModel,
        standing: Observation,
        goal: Observation,
        former: int,
        falls: bool,
        is_last: bool,
    ) -> None:
        self._model, self._standing, self._goal, self._falls = model, standing, goal, falls
        self.inside = goal.flow.bus_island == former
        source_bus = source_buses(model)
        self._sources = self.inside[source_bus] & (goal.plan.source_mode != Mode.OFF)
        ran = self._sources & (standing.plan.source_mode != Mode.OFF)
        self.starts_black = not ran.any()
        stays = np.isin(standing.flow.bus_island, standing.flow.bus_island[source_bus[ran]])
        self._load_now = standing.plan.load_share * stays[model.loads.bus]
        self._infeed_now = standing.plan.infeed_share * stays[model.infeeds.bus]
        self._demand_mw = goal.conditions.load_mva.real * self.inside[model.loads.bus]
        self.is_idle = not self._demand_mw @ self._load_now
        self._is_free = model.loads.switchable & (goal.conditions.load_forced < 0)
        self._stays, self._source_bus = stays & self.inside, source_bus
        self._former_bus = source_bus[former]
        least_share = model.loads.least_share
        # Until the step's last stage, a load that can be divided may have less than is of use.
        self._least_share = least_share if is_last else least_share * (least_share == 1)
        assert model.staging is not None
        self.step_mw = float(model.staging.source_step_mw[self._sources].sum())
        """About the largest change that the island takes at once."""

    @property
    def change_mw(self) -> float:
        """By how much the whole transition moves the sources."""
        goal, response = self._goal.plan, self._standing.plan.load_response
        goal_mw = self._net_mw(goal.load_share, goal.load_response, goal.infeed_share)
        return abs(goal_mw - self._net_mw(self._load_now, response, self._infeed_now))

    def next_load(self) -> tuple[int | None, float]:
        """The load whose turn it is to come on, and the least part that holds it."""
        new_mw = self._demand_mw * (self._goal.plan.load_share - self._load_now).clip(0)
        waiting = self._in_turn(new_mw)
        if not (self._falls and waiting and self._is_free[load := waiting[0]]):
            return None, 0.0
        least_mw = self._demand_mw[load] * (self._least_share[load] - self._load_now[load])
        return load, min(least_mw * (1 + 1e-9) / new_mw[waiting].sum(), 1.0)

    def done_at(self, part: float) -> float:
        """Whole loads may add up to less than the part that is asked for."""
        return self._picked_up(part)[2] if self._falls else part

    def _in_turn(self, new_mw: np.ndarray) -> list[int]:
        """By priority, and large loads first, while the governors have the most room."""
        priority = self._model.loads.priority
        return sorted(np.flatnonzero(new_mw > 0).tolist(), key=lambda k: (-priority[k], -new_mw[k]))

    def write(self, plan: Plan, part: float | None) -> Plan:
        """`plan` with this island at `part` of its transition; with None, it stays dark."""
        if part is None:
            return replace(plan, source_mode=plan.source_mode * ~self._sources)
        if part == 1:
            return plan
        model, goal = self._model, self._goal.plan
        if self._falls:
            share, zones, done = self._picked_up(part)
            opened, dark = zones.left_out()
            plan = replace(
                plan,
                switch_closed=plan.switch_closed & ~opened,
                source_mode=plan.source_mode * ~dark[self._source_bus],
            )
        else:
            share, done = np.maximum(self._load_now, goal.load_share), max(part, 0)
            self._lower(share, goal.load_share, done)
        infeed_now = np.minimum(self._infeed_now, goal.infeed_share)
        infeed_share = infeed_now + done * (goal.infeed_share - infeed_now)
        if part < 0 and not self._falls:
            infeed_share *= 1 + part
        response_now = self._standing.plan.load_response
        response = response_now + max(part, 0) * (goal.load_response - response_now)
        goal_mw = self._net_mw(goal.load_share, goal.load_response, goal.infeed_share)
        ratio = np.clip(self._net_mw(share, response, infeed_share) / (goal_mw or np.inf), 0, 1)
        ours = self.inside[model.loads.bus]
        return replace(
            plan,
            load_share=np.where(ours, share, plan.load_share),
            load_response=np.where(ours, response, plan.load_response),
            infeed_share=np.where(self.inside[model.infeeds.bus], infeed_share, plan.infeed_share),
            source_p_mw=np.where(
                self._sources, self._goal.flow.source_mva.real * ratio, plan.source_p_mw
            ),
        )

    def _net_mw(self, share: np.ndarray, response: np.ndarray, infeed_share: np.ndarray) -> float:
        infeed_mw = self._goal.conditions.infeed_mva.real * self.inside[self._model.infeeds.bus]
        return float(self._demand_mw @ (share * (1 - response)) - infeed_mw @ infeed_share)

    def _picked_up(self, part: float) -> tuple[np.ndarray, "_ZoneTree", float]:
        """Pick up the highest priorities that fit into `part` of the new load.

        Returns the load shares, the zones that they need, and the part that they add up to.
        """
        loads, goal_share = self._model.loads, self._goal.plan.load_share
        share = np.where(self._demand_mw > 0, np.minimum(self._load_now, goal_share), goal_share)
        if part < 0:
            self._lower(share, np.zeros(len(share)), -part)
            goal_share = np.where(self._is_free, share, goal_share)
        new_mw = self._demand_mw * (goal_share - share)
        zones = _ZoneTree(self._model, self._goal, self._former_bus, new_mw * ~self._is_free)
        for bus in np.flatnonzero(self._stays).tolist():
            zones.connect(bus)
        budget_mw = left_mw = max(part, 0) * new_mw.sum()
        for bus in self._source_bus[self._sources]:
            left_mw -= zones.connect(bus, left_mw)
        for load in self._in_turn(new_mw):
            room_mw = left_mw - zones.cost_mw(loads.bus[load])
            own_mw = new_mw[load] * self._is_free[load]
            partly = share[load] + room_mw / self._demand_mw[load]
            if room_mw >= own_mw or (room_mw > 0 and partly >= self._least_share[load]):
                share[load] = goal_share[load] if room_mw >= own_mw else partly
                left_mw = max(room_mw - own_mw, 0)
                zones.connect(loads.bus[load])
        done = (budget_mw - left_mw) / new_mw.sum() if new_mw.any() else max(part, 0)
        return share, zones, done

    def _lower(self, share: np.ndarray, target: np.ndarray, part: float) -> None:
        """Lower `share` by `part` of the way to `target`, lowest priorities first.

        `topology.shedding` sheds at least an amount. This sheds at most one, since a larger step
        would upset the frequency.
        """
        loads = self._model.loads
        excess_mw = self._demand_mw * (share - target) * self._is_free
        going = np.flatnonzero(excess_mw > 0)
        left_mw = part * excess_mw[going].sum() * (1 + 1e-9)
        for load in sorted(going, key=loads.priority.item):
            if excess_mw[load] <= left_mw:
                share[load], left_mw = target[load], left_mw - excess_mw[load]
            elif (cut := share[load] - left_mw / self._demand_mw[load]) >= self._least_share[load]:
                share[load], left_mw = cut, 0.0


class _ZoneTree:
    """An island's zones as a tree. A load that has no switch comes on with its zone."""

    def __init__(
        self, model: GridModel, goal: Observation, root_bus: int, tied_mw: np.ndarray
    ) -> None:
        self._switches = len(model.switches)
        self._zone = np.zeros(len(model.buses), int)
        self._feed: dict[int, tuple[int, int]] = {}
        """Per zone that is yet to be connected, its parent and the switch between them."""
        if not tied_mw.any():
            return
        forced, branches = goal.conditions.switch_forced, model.branches
        self._zone = zone = model.parts(model.conducting(forced == 1))
        self._tied_mw = np.bincount(zone[model.loads.bus], tied_mw, zone.max() + 1)
        conducts = model.conducting(goal.plan.switch_closed)[model.switches.branch]
        # Backwards, so that a line with a switch at each end opens at the one listed last.
        switches = np.flatnonzero(conducts & (forced < 0))[::-1]
        ends = np.c_[branches.from_bus, branches.to_bus][model.switches.branch[switches]]
        trees = Graph(zone.max() + 1, *zone[ends].T).trees([zone[root_bus]])
        self._feed = {k: (trees.parent[k], switches[trees.parent_edge[k]]) for k in trees.fed}

    def cost_mw(self, bus: int) -> float:
        """The tied load in the zones that must be connected to reach this bus."""
        return sum(self._tied_mw[zone] for zone in self._path(bus))

    def connect(self, bus: int, budget_mw: float = np.inf) -> float:
        """Connect zones towards this bus while the budget lasts. Returns the MW that it took."""
        spent_mw = 0.0
        for zone in reversed(self._path(bus)):
            if spent_mw + self._tied_mw[zone] > budget_mw:
                break
            spent_mw += self._tied_mw[zone]
            del self._feed[zone]
        return spent_mw

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The switches that keep the remaining tied load dark, and the buses behind them."""
        opened, dark = np.zeros(self._switches, bool), set()
        for zone, (parent, switch) in self._feed.items():
            if parent in dark or self._tied_mw[zone] > 0:
                opened[switch] = parent not in dark
                dark.add(zone)
        return opened, np.isin(self._zone, list(dark))

    def _path(self, bus: int) -> list[int]:
        path, zone = [], self._zone[bus]
        while zone in self._feed:
            path.append(zone)
            zone = self._feed[zone][0]
        return path
