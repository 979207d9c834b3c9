"""An island as a dispatch problem, and the schedule's first period as set-points."""

import math
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.methods.dispatch.loop.costs import ripple_origin_mw, slopes_per_mwh
from mosaik_dcop.methods.dispatch.loop.feedback import Feedback
from mosaik_dcop.methods.dispatch.loop.island import DispatchIsland
from mosaik_dcop.methods.dispatch.loop.placement import place_agents
from mosaik_dcop.methods.dispatch.solver.problem import Generator, Load, Problem
from mosaik_dcop.methods.solution import Solution

# What a MWh is worth, as a multiple of the cost of the dearest source.
_FLEXIBLE_LOAD = 10.0  # where the load states no utility
_LOST_LOAD = 100.0  # at the lowest priority
_KEEP_INFEED = 1e-4  # so that infeed is the last of the free sources to be curtailed


@dataclass(frozen=True, eq=False)
class SetPoints:
    """One period's decisions, for each of the island's sources, loads, infeeds and buses."""

    source_mw: np.ndarray
    load_share: np.ndarray
    load_response: np.ndarray
    infeed_share: np.ndarray
    price_per_mwh: np.ndarray


@dataclass(frozen=True, eq=False)
class ProblemVariant:
    """Which version of the island's problem is posed."""

    periods: int
    load_share: np.ndarray
    limit_mw: np.ndarray
    may_shed_later: bool = False
    may_shed_now: bool = False
    """For one period: decide only which loads to keep, with flexible demand at its least."""
    may_drop: bool = False
    """Sources may fall below their minimum, and faster than their ramp."""
    near: tuple[np.ndarray, float] | None = None
    """Outputs in MW, and how far the sources may move from them."""


class IslandProblem:
    def __init__(self, island: DispatchIsland, feedback: Feedback, terms: ProblemVariant) -> None:
        self._island, self._terms, self._step_mw = island, terms, island.step_mw
        self._agents = agents = place_agents(island, feedback, terms.limit_mw)
        self._agent_at = np.full(len(island.model.buses), -1)
        self._agent_at[island.buses] = agents.of_bus
        self._fixed_mw = np.zeros((len(agents.names), terms.periods))
        np.add.at(self._fixed_mw, agents.of_bus, feedback.sink_mw[:, None])
        self._generators: list[Generator] = []
        self._loads: list[Load] = []
        self._places: dict[tuple[str, int], tuple[str, int]] = {}
        self._held_mw = np.zeros(len(island.sources))
        passive_mw = abs(island.demand_mw).sum(axis=0) + abs(island.infeed_mw).sum(axis=0)
        self._passive_mw = passive_mw.max() + abs(feedback.sink_mw).sum()
        self._low_mw, self._high_mw = self._ranges_mw()
        self._dearest = self._dearest_per_mwh()
        for source in range(len(island.sources)):
            self._add_source(source)
        for load in range(len(island.loads)):
            self._add_load(load)
        for infeed in range(len(island.infeeds)):
            self._add_infeed(infeed)
        self._add_fixed_demand()
        self.problem = Problem(
            step_mw=self._step_mw,
            discount=tuple(island.discount[: terms.periods]),
            generators=tuple(self._generators),
            loads=tuple(self._loads),
            lines=agents.lines,
        )

    def setting(self, solution: Solution) -> SetPoints:
        island, plan = self._island, solution.plan
        source_mw, load_share = self._held_mw.copy(), self._terms.load_share.copy()
        response, infeed_share = np.zeros(len(island.loads)), np.ones(len(island.infeeds))
        for (role, at), (key, index) in self._places.items():
            p_mw = plan[key][index][0]
            if role == "source":
                source_mw[at] = p_mw if key == "generation_mw" else 0.0 - p_mw
            elif role == "kept":
                load_share[at] *= p_mw / self._generators[index].p_min_mw
            elif (
                role == "flexible" and (forgone_mw := self._loads[index].p_max_mw[0] - p_mw) > 1e-9
            ):
                response[at] = min(forgone_mw / (island.demand_mw[at, 0] * load_share[at]), 1)
            elif (
                role == "infeed" and (curtailed_mw := p_mw - self._loads[index].p_min_mw[0]) > 1e-9
            ):
                infeed_share[at] = max(1 - curtailed_mw / island.infeed_mw[at, 0], 0)
        prices = plan.get("price_per_mw", {})
        price = np.array([prices.get(name, [np.nan])[0] for name in self._agents.names])
        return SetPoints(
            source_mw, load_share + 0.0, response, infeed_share, price[self._agents.of_bus]
        )

    def _ranges_mw(self) -> tuple[np.ndarray, np.ndarray]:
        """The sources' ranges, cut down to what the rest of the island could take or give."""
        island, periods = self._island, self._terms.periods
        low_mw, high_mw = island.low_mw[:, :periods], island.high_mw[:, :periods]
        external = np.array([island.model.sources[each].external for each in island.sources])
        spans_mw = np.maximum(abs(low_mw), abs(high_mw))[~external].max(axis=1)
        most_mw = self._passive_mw + 10 * self._step_mw + spans_mw[np.isfinite(spans_mw)].sum()
        return low_mw.clip(-most_mw, most_mw), high_mw.clip(-most_mw, most_mw)

    def _dearest_per_mwh(self) -> float:
        _, c1, c2, e, f = abs(self._island.cost).max(axis=1).T * ~self._island.is_steered
        c1 = c1 + [abs(slopes_per_mwh(curve)).max() for curve in self._island.curves]
        return float((c1 + 2 * c2 * self._high_mw.max(axis=1) + e * f).max()) or 1.0

    def _add_source(self, at: int) -> None:
        island, terms, step_mw = self._island, self._terms, self._step_mw
        source = island.model.sources[island.sources[at]]
        low_mw, high_mw, zones = self._low_mw[at], self._high_mw[at], source.prohibited_mw
        if island.may_stop[at]:
            zones += ((0.0, low_mw[0]),) if low_mw[0] > 0 else ()
        if island.may_stop[at] or terms.may_drop:
            low_mw = np.minimum(low_mw, 0)
        if island.sources[at] == island.former and self._passive_mw >= step_mw:
            # It takes up the rounding and the error in the losses, and needs room for both.
            room_mw = np.minimum(step_mw, (high_mw - low_mw) / 2)
            low_mw, high_mw = low_mw + room_mw, high_mw - room_mw
        if terms.near is not None:
            centre_mw, reach_mw = terms.near[0][at], terms.near[1]
            low_mw, high_mw = np.clip(
                [[centre_mw - reach_mw], [centre_mw + reach_mw]], low_mw, high_mw
            )
        _, c1, c2, e, _ = island.cost[at, 0]
        is_plain = not (e or zones or np.isfinite(island.ramp_mw[at])) and min(c1, c2) >= 0
        is_plain &= np.ptp(island.cost[at, : terms.periods, 1]) == 0 and not island.curves[at]
        if np.ptp(high_mw) > 0 and is_plain and low_mw.min() >= 0:
            # Only a Load can have a range for each period, so this source is a negative load.
            most_mw = self._floored(high_mw)
            least_mw = np.minimum(-self._floored(-low_mw), most_mw)
            self._place("source", at, source.bus, -most_mw, -least_mw, alpha=2 * c2, beta=c1)
        elif generator := self._generator(at, low_mw[0], high_mw[0], zones):
            self._places["source", at] = "generation_mw", len(self._generators)
            self._generators.append(generator)
        else:
            self._held_mw[at] = low_mw[0]
            self._fixed_mw[self._agent_at[source.bus]] -= low_mw[0]

    def _generator(
        self, at: int, low_mw: float, high_mw: float, zones: tuple[tuple[float, float], ...]
    ) -> Generator | None:
        """None if the range holds no multiple of the step."""
        island, step_mw = self._island, self._step_mw
        source = island.model.sources[island.sources[at]]
        c0, c1, c2, e, f = island.cost[at, 0]
        if np.ptp(prices := island.cost[at, : self._terms.periods, 1]):
            c1 = tuple(prices)
        least_mw = low_mw
        if e and f:
            # The valve-point cost counts from p_min_mw. Moving that by a multiple of π/f keeps
            # the curve as it is.
            origin_mw, wave_mw = ripple_origin_mw(source), math.pi / abs(f)
            least_mw = min(origin_mw + wave_mw * math.floor((low_mw - origin_mw) / wave_mw), low_mw)
            zones += ((least_mw - step_mw, low_mw),)
        unit = Generator(
            bus=self._agents.names[self._agent_at[source.bus]],
            p_min_mw=least_mw,
            p_max_mw=high_mw,
            prohibited_mw=zones,
            cost_points=island.curves[at],
            **{"c0": c0, "c1": c1, "c2": c2, "e": e, "f": f},
        )
        allowed_mw, start_mw, ramp_mw = (
            unit.levels(step_mw) * step_mw,
            island.start_mw[at],
            island.ramp_mw[at],
        )
        if not allowed_mw.size:
            return None
        if np.isinf(ramp_mw):
            return unit
        if island.may_stop[at] and start_mw == 0:
            start_mw = max(source.p_min_mw - ramp_mw, 0.0)  # a start reaches its minimum at once
        if self._terms.may_drop:
            top_mw = max(start_mw + ramp_mw, allowed_mw[0]) if np.isfinite(start_mw) else high_mw
            return unit.model_copy(update={"p_max_mw": min(top_mw, high_mw)})
        if np.isfinite(start_mw) and abs(allowed_mw - start_mw).min() > ramp_mw:
            start_mw = allowed_mw[abs(allowed_mw - start_mw).argmin()]
        ramping = {"ramp_mw": ramp_mw, "p_start_mw": start_mw if np.isfinite(start_mw) else None}
        return unit.model_copy(update=ramping)

    def _add_load(self, at: int) -> None:
        island, terms, loads = self._island, self._terms, self._island.model.loads
        position, flexible = island.loads[at], island.flexible[at]
        bus, demand_mw = (
            loads.bus[position],
            island.demand_mw[at, : terms.periods] * terms.load_share[at],
        )
        give_mw = self._floored(flexible * demand_mw.clip(0))
        firm_mw = demand_mw - give_mw
        self._fixed_mw[self._agent_at[bus]] += firm_mw if terms.may_shed_now else demand_mw
        if give_mw.any() and not terms.may_shed_now:
            full_mw = self._step_mw * np.round(demand_mw / self._step_mw)
            alpha, beta = np.nan_to_num(loads.utility_alpha[position]), loads.utility_beta[position]
            beta = _FLEXIBLE_LOAD * self._dearest if np.isnan(beta) else beta
            self._fixed_mw[self._agent_at[bus]] -= full_mw
            self._place("flexible", at, bus, full_mw - give_mw, full_mw, alpha, beta)
        if not (island.sheddable[at] and (terms.may_shed_now or terms.may_shed_later)):
            return
        priorities = loads.priority[island.loads]
        worth = (
            _LOST_LOAD
            * self._dearest
            * max(priorities[at] / priorities[priorities > 0].min(initial=1e9), 0.1)
        )
        if terms.may_shed_later:
            later_mw = np.append(0.0, self._floored(firm_mw[1:].clip(0)))
            self._place("later", at, bus, -later_mw, 0 * later_mw, beta=worth)
        elif kept_mw := self._step_mw * round(firm_mw[0] / self._step_mw):
            # All, nothing, or at least the critical share: a negative unit with a prohibited zone.
            useful_mw = kept_mw * min(loads.critical[position] / terms.load_share[at], 1)
            self._fixed_mw[self._agent_at[bus]] -= kept_mw
            self._places["kept", at] = "generation_mw", len(self._generators)
            name, zone = self._agents.names[self._agent_at[bus]], (-useful_mw, 0.0)
            self._generators.append(
                Generator(bus=name, p_min_mw=-kept_mw, p_max_mw=0, c1=worth, prohibited_mw=(zone,))
            )

    def _add_infeed(self, at: int) -> None:
        island = self._island
        bus, fed_mw = (
            island.model.infeeds.bus[island.infeeds[at]],
            island.infeed_mw[at, : self._terms.periods],
        )
        free_mw = self._floored(fed_mw.clip(0))
        self._fixed_mw[self._agent_at[bus]] -= fed_mw - free_mw
        if free_mw.any():
            self._place(
                "infeed", at, bus, -free_mw, 0 * free_mw, beta=-_KEEP_INFEED * self._dearest
            )

    def _add_fixed_demand(self) -> None:
        """Rounding the running sum keeps every radial flow, and the total, within one step."""
        running = np.round(self._fixed_mw.cumsum(axis=0) / self._step_mw)
        for name, levels in zip(
            self._agents.names, np.diff(running, axis=0, prepend=0), strict=True
        ):
            if levels.any() or name == self._agents.names[0]:
                p_mw = tuple(levels * self._step_mw)
                self._loads.append(Load(bus=name, p_min_mw=p_mw, p_max_mw=p_mw))

    def _place(
        self,
        role: str,
        at: int,
        bus: int,
        low_mw: np.ndarray,
        high_mw: np.ndarray,
        alpha: float = 0.0,
        beta: float = 0.0,
    ) -> None:
        self._places[role, at] = "load_mw", len(self._loads)
        name = self._agents.names[self._agent_at[bus]]
        self._loads.append(
            Load(bus=name, p_min_mw=tuple(low_mw), p_max_mw=tuple(high_mw), alpha=alpha, beta=beta)
        )

    def _floored(self, p_mw: np.ndarray) -> np.ndarray:
        return self._step_mw * np.floor(p_mw / self._step_mw + 1e-7)
