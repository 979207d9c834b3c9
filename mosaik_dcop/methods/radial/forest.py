"""The first forest. Offers of supply spread as in the Bellman-Ford algorithm; the best is kept."""

import math
from collections.abc import Collection
from typing import NamedTuple

from mosaik_dcop.agents import Mailbox, Message, Tree
from mosaik_dcop.agents.termination import Diffusion
from mosaik_dcop.methods.radial.local_data import EdgeEnd, LocalData
from mosaik_dcop.methods.radial.node import NodePlan
from mosaik_dcop.protocol import Mode


class Start(NamedTuple):
    """One node's part of the trees to start from."""

    closed: Collection[str]
    """The neighbours that it is joined to."""
    formers: Collection[int]
    """Those of its units that keep a tree of their own, even where another source could reach."""


class _Offer(NamedTuple):
    """A path from a source. Offers compare field by field, and the smallest is the best.

    An offer names the last tie and the last switch that it passed. So all nodes of a zone agree on
    one switch that feeds it, and no edge that cannot open is left out of the forest.
    """

    rank: tuple
    regulators: int = 0
    """Those that it passes backwards."""
    ties: int = 0
    last_tie: tuple = ()
    switches: int = 0
    last_switch: int = -1
    source: tuple = ()
    hops: int = 0


def source_ranks(local: LocalData) -> dict[int, tuple]:
    """External grids come first, then a unit that forms an island now, then the largest."""
    return {
        position: (0,)
        if unit.external
        else (1, unit.mode != Mode.FORMING, -unit.p_max_mw, position)
        for position, unit in local.units.items()
        if unit.external or unit.can_form
    }


async def grow_forest(
    mailbox: Mailbox, local: LocalData, start: Start, plan: NodePlan, leads: bool
) -> Tree:
    """Enter the node's place into `plan`. Returns its place in a breadth-first tree of the group.

    The leader starts the offers, and learns by their acknowledgements when they have ended.
    """
    offers = {
        k: _Offer((0,) if k in start.formers else rank, source=rank)
        for k, rank in source_ranks(local).items()
    }
    former = min(offers, key=offers.__getitem__, default=None)
    best = None if former is None else offers[former]
    depth, above, notice = 0 if leads else math.inf, None, None

    def offer_to_all() -> None:
        for name, end in local.edges.items():
            passed = best and _across(best, end, name in start.closed, local)
            diffusion.send_all([name], (passed, depth + 1))

    def react(message: Message) -> None:
        nonlocal best, depth, above
        offer, hops = message.payload
        if is_better := offer is not None and (best is None or offer < best):
            best, plan.parent = _Offer(*offer), message.sender
        is_nearer = hops < depth
        if (hops, message.sender) < (depth, above or ""):
            depth, above = hops, message.sender
        if is_better or is_nearer:
            offer_to_all()

    diffusion = Diffusion(mailbox, "offer", "offer-ack", react)
    if leads:
        offer_to_all()
        await diffusion.run_out()
    else:
        notice = await diffusion.serve_until("forest")
    plan.former = former if plan.parent is None else None
    for name in local.edges:
        mailbox.send(name, "forest", (name == plan.parent, name == above))
    heard = {notice.sender: notice.payload} if notice else {}
    heard |= await mailbox.gather([name for name in local.edges if name not in heard], "forest")
    plan.children = [name for name in local.edges if heard[name][0]]
    return Tree(above, tuple(name for name in local.edges if heard[name][1]))


def _across(offer: _Offer, end: EdgeEnd, closed: bool, local: LocalData) -> _Offer:
    """Of two ties, the one at the higher voltage is better."""
    edge, position = end.edge, end.arc // 2
    if not edge.switchable:
        return offer._replace(hops=offer.hops + 1)
    backwards = edge.one_way and end.is_head
    if closed and not backwards:
        return offer._replace(switches=offer.switches + 1, last_switch=position, source=(), hops=0)
    squared_pu = local.reading.squared_pu if local.reading and not local.reading.diverged else 0
    tie = (-round(squared_pu, 3), abs(edge.z_pu), position)
    return _Offer(offer.rank, offer.regulators + backwards, offer.ties + 1, tie)
