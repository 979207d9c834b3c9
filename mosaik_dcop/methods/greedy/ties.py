"""Feed the parts of an area wave by wave, each through the tie that looks least strained.

A part is a set of sites that closed switches join.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mosaik_dcop.agents import Mailbox, Tree, all_reduce, spanning_tree
from mosaik_dcop.controller.sites.site import Site, SiteSwitch

_NO_TIE = (math.inf, "", "")


class _SupplyPath(NamedTuple):
    """The way from a site to its source."""

    r_pu: float
    spare_mva: float

    def through(self, switch: SiteSwitch) -> "_SupplyPath":
        spare_mva = max(switch.rating_mva * max(1 - switch.loading_percent / 100, 1e-6), 1e-9)
        return _SupplyPath(self.r_pu + abs(switch.r_pu), min(self.spare_mva, spare_mva))


async def choose_tie(
    mailbox: Mailbox, site: Site, switches: Sequence[SiteSwitch], area: Tree, leader: str | None
) -> str | None:
    """The tie that this site is to close. `leader` is the site that feeds its part, if any does."""
    closed = {each.neighbour: each for each in switches if each.closed}
    ties = [each for each in switches if each.operable and not each.closed]
    part = await spanning_tree(mailbox, list(closed))
    demand_mw = await all_reduce(mailbox, part, sum(each.demand_mw for each in site.loads))
    chosen, supply = None, None
    if leader:
        supply = await _pass_on(
            mailbox, closed, _SupplyPath(0, math.inf) if leader == site.name else None
        )
    while await all_reduce(mailbox, area, supply is None, max):
        offer = supply and (supply, _headroom_pu(site))
        offers = await mailbox.exchange("offer", {tie.neighbour: offer for tie in ties})
        if supply:
            continue
        ways, bids = {}, [_NO_TIE]
        for tie in (each for each in ties if offers[each.neighbour] and each.can_feed):
            theirs, headroom_pu = offers[tie.neighbour]
            ways[tie.name] = way = _SupplyPath(*theirs).through(tie)
            strain = max(demand_mw * way.r_pu / headroom_pu, demand_mw / way.spare_mva)
            bids.append((strain, tie.name, site.name))
        _, tie_name, entry = await all_reduce(mailbox, part, min(bids), min)
        if entry:
            chosen = tie_name if entry == site.name else None
            supply = await _pass_on(mailbox, closed, ways[chosen] if chosen else None)
    return chosen


async def _pass_on(
    mailbox: Mailbox, closed: dict[str, SiteSwitch], supply: _SupplyPath | None
) -> _SupplyPath:
    """Each site of a part learns its way from the one site that knows its own."""
    tree = await spanning_tree(mailbox, list(closed), is_leader=supply is not None)
    if supply is None:
        assert tree.parent is not None
        theirs = (await mailbox.receive("supply", sender=tree.parent)).payload
        supply = _SupplyPath(*theirs).through(closed[tree.parent])
    mailbox.send_all(tree.children, "supply", supply)
    return supply


def _headroom_pu(site: Site) -> float:
    """How far its voltage may fall. A dark site is taken to come back at 1 pu."""
    margins = ((bus.vm_pu if bus.vm_pu > 0 else 1) - bus.vm_min_pu for bus in site.buses)
    return max(min(margins), 1e-4)
