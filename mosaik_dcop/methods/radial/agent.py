"""One node's program through the rounds of a decision."""

import zlib
from typing import NamedTuple

from mosaik_dcop.agents import Mailbox, broadcast
from mosaik_dcop.agents.election import elect
from mosaik_dcop.methods.radial.forest import Start, grow_forest, source_ranks
from mosaik_dcop.methods.radial.local_data import LocalData, MeterReading
from mosaik_dcop.methods.radial.node import NodePlan, TreeNode
from mosaik_dcop.methods.radial.search import ForestSearch, SearchOptions
from mosaik_dcop.methods.radial.totals import GroupTotals, added

_NO_SOURCE = (2,)


class NodeResult(NamedTuple):
    plan: NodePlan
    bound_mw: float
    """Of the whole group at its leader, and 0 elsewhere."""


class NodeAgent:
    def __init__(self, given: tuple[LocalData, Start | None, SearchOptions]) -> None:
        self._local, self._start, self._options = given
        self._is_set_up = False
        self._search: ForestSearch | None = None
        """None in a group with no source."""

    async def plan(self, mailbox: Mailbox) -> NodeResult:
        """The first plan, or after `learn` one within the corrected limits."""
        if not self._is_set_up:
            self._search, self._is_set_up = await self._set_up(mailbox), True
        if self._search is None:
            return NodeResult(NodePlan(), 0.0)
        await self._search.run(mailbox)
        return NodeResult(self._search.node.plan, self._search.own_bound_mw or 0.0)

    async def learn(self, reading: MeterReading | None) -> bool:
        """Correct the node's own limits. True if it asks for another plan, to use their room."""
        if self._search is None or reading is None:
            return False
        plan, limits = self._search.node.plan, self._search.node.limits
        if plan.expected is None:
            return False
        eased = limits.learn(plan.parent, plan.expected, reading)
        if not (plan.on_external_grid or reading.diverged):
            eased |= limits.learn_losses(plan.expected, reading)
        return eased and self._search.shortfall_mw > 0

    async def _set_up(self, mailbox: Mailbox) -> ForestSearch | None:
        """The best source leads, so that most decisions are made where the tables arrive."""
        local, options = self._local, self._options
        # The hash keeps consecutive names along a feeder from costing n² messages.
        own = (
            min(source_ranks(local).values(), default=_NO_SOURCE),
            zlib.crc32(mailbox.name.encode()),
        )
        election = await elect(mailbox, own, GroupTotals.own_part(local), added)
        if election.rank[0] == _NO_SOURCE:
            return None
        sums = await broadcast(mailbox, election.tree, election.total)
        node = TreeNode(local, GroupTotals.of(sums), options.pools_units)
        all_form = not options.pools_units and _needs_several(node.totals, election.rank[0])
        closed = [name for name, end in local.edges.items() if end.edge.closed]
        start = self._start or Start(closed, local.units if all_form else ())
        group = await grow_forest(mailbox, local, start, node.plan, election.tree.is_root)
        return ForestSearch(node, group, options)


def _needs_several(totals: GroupTotals, best: tuple) -> bool:
    """Whether the best source, by its rank, is too small for a group that has no external grid."""
    if totals.external_grids:
        return False
    _, _, minus_rating_mw, _ = best
    return totals.demand_mw > totals.infeed_mw + totals.following_mw - minus_rating_mw
