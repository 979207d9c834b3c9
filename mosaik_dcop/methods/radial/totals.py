"""The few sums that a connected group agrees on first, and its bound."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mosaik_dcop.agents import Mailbox, Tree
from mosaik_dcop.methods.radial.local_data import LocalData, rating_mw

_PER_MW = 10**9
"""Sums are of whole numbers, so that they do not depend on the order in which messages arrive."""
_OPERATION_SHARE = 1e-3
_UNIT_OPERATIONS = 12
"""Rather switch this often than start a unit for load that an external grid can serve."""
_LOADS_OF_A_TINY_GROUP = 25


@dataclass(frozen=True)
class GroupTotals:
    demand_by_priority: dict[float, float]
    demand_mvar: float
    infeed_mw: float
    sink_mw: float
    """What it can draw beyond its loads: charging, and fixed demand."""
    rating_mw: float
    following_mw: float
    """The part of it that needs no island of its own, under any method."""
    loads: float
    external_grids: float

    @staticmethod
    def own_part(local: LocalData) -> dict[Any, int]:
        demands, infeeds = local.demands.values(), local.infeeds.values()
        sink_mw = abs(local.node.fixed_mva) - sum(min(each.mva.real, 0) for each in infeeds)
        sink_mw -= sum(max(u.p_min_mw, -1e6) for u in local.units.values() if not u.external)
        own: dict[Any, float] = {
            "demand_mvar": sum(each.mva.imag for each in demands),
            "infeed_mw": local.infeed_mw,
            "sink_mw": sink_mw,
            "rating_mw": local.rating_mw,
            "following_mw": sum(rating_mw(local.units[k]) for k in local.followers),
            "loads": len(demands),
            "external_grids": local.has_external_grid,
        }
        own |= _demand_by_priority(local)
        return {key: math.ceil(value * _PER_MW) for key, value in own.items()}

    @staticmethod
    def of(sums: dict[Any, int]) -> "GroupTotals":
        priorities = sorted((key for key in sums if not isinstance(key, str)), reverse=True)
        named = {key: sums[key] / _PER_MW for key in sums if isinstance(key, str)}
        return GroupTotals({each: sums[each] / _PER_MW for each in priorities}, **named)

    @cached_property
    def demand_mw(self) -> float:
        return sum(self.demand_by_priority.values())

    @cached_property
    def worth_mw(self) -> float:
        return sum(priority * mw for priority, mw in self.demand_by_priority.items())

    @cached_property
    def supply_mw(self) -> float:
        return math.inf if self.external_grids else self.rating_mw + self.infeed_mw

    @property
    def is_tiny(self) -> bool:
        """With so few loads, each matters much and time little, so the search is far finer."""
        return self.loads < _LOADS_OF_A_TINY_GROUP

    @cached_property
    def least_priority(self) -> float:
        return min(filter(None, self.demand_by_priority), default=1.0)

    @cached_property
    def marginal_priority(self) -> float:
        """That of the load at which the supply, or else four fifths of the demand, runs out."""
        left_mw = min(self.supply_mw, 0.8 * self.demand_mw)
        for priority, mw in self.demand_by_priority.items():
            if (left_mw := left_mw - mw) <= 0:
                return max(priority, self.least_priority)
        return 1.0

    @cached_property
    def operation_worth(self) -> float:
        """What one switching operation costs: a small share of the least worth of a mean load."""
        return _OPERATION_SHARE * self.least_priority * (self.demand_mw or 1) / (self.loads or 1)

    @property
    def start_worth(self) -> float:
        """What it costs to run a standby unit."""
        return _UNIT_OPERATIONS * self.operation_worth * bool(self.external_grids)

    @property
    def unit_share(self) -> float:
        """The share of their ratings at which the units would meet the demand."""
        lacking_mw = self.demand_mw - self.infeed_mw
        return min(max(lacking_mw / self.rating_mw, 0), 1) if self.rating_mw else 0.0


def added(sums: dict[Any, Any], more: dict[Any, Any]) -> dict[Any, Any]:
    return sums | {key: sums.get(key, 0) + value for key, value in more.items()}


async def bound_on_worth(mailbox: Mailbox, group: Tree, local: LocalData) -> float:
    """At the leader, a weighted load that no plan exceeds; 0 at the others.

    It is the optimum of a relaxation: loads are divisible, nothing is lost, and only ratings count.
    What a subtree of `group` exchanges with the rest is limited by all edges that leave it. So its
    best worth is concave in its inflow, and is sent as a supply and the demand by priority.
    """
    sure_mw, wanted = 0.0, _demand_by_priority(local)
    supply_mw = math.inf if local.has_external_grid else local.rating_mw + local.infeed_mw
    leaving = {end.arc // 2: end.most_mw for end in local.edges.values()}
    for sure, supply, demand, edges in (await mailbox.gather(group.children, "bound")).values():
        sure_mw, supply_mw, wanted = sure_mw + sure, supply_mw + supply, added(wanted, demand)
        leaving = {k: mw for k, mw in (leaving | edges).items() if (k in leaving) != (k in edges)}
    cut_mw = math.fsum(leaving.values())
    trapped_mw = supply_mw - cut_mw if supply_mw > cut_mw else 0.0
    room_mw = min(supply_mw, cut_mw) + cut_mw
    for priority in sorted(wanted, reverse=True):
        served_mw = min(wanted[priority], trapped_mw)
        sure_mw, trapped_mw = sure_mw + priority * served_mw, trapped_mw - served_mw
        wanted[priority] = min(wanted[priority] - served_mw, room_mw)
        room_mw -= wanted[priority]
    if group.parent is None:
        return sure_mw
    mailbox.send(group.parent, "bound", (sure_mw, min(supply_mw, cut_mw), wanted, leaving))
    return 0.0


def _demand_by_priority(local: LocalData) -> dict[Any, float]:
    demand_mw: dict[Any, float] = {}
    for each in local.demands.values():
        demand_mw = added(demand_mw, {each.priority: each.mva.real})
    return demand_mw
