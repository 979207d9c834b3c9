"""The agents of Fig. 2 in the control loop: readings go to a regional agent, and orders return."""

import operator
import zlib
from typing import NamedTuple

from mosaik_dcop.agents import Mailbox
from mosaik_dcop.agents.election import Election, elect
from mosaik_dcop.methods.formation.loop.regional import RegionalAgent, Summary
from mosaik_dcop.methods.formation.loop.state import Entries
from mosaik_dcop.methods.formation.solver.discovery import Measurements, Scheme, discover


class SiteOrders(NamedTuple):
    orders: Entries
    """The settings of its own switches, loads, infeeds and sources that are to change."""
    summary: Summary | None
    """From the regional agent that has planned."""


class LocalAgent:
    def __init__(self, given: tuple[Scheme, RegionalAgent | None]) -> None:
        self._scheme, self._regional = given
        self._election: Election | None = None
        """Kept between rounds. Its `below` names the agents in each child's subtree."""

    async def take_part(self, mailbox: Mailbox, readings: Measurements) -> SiteOrders:
        """One round. The readings are the site's state at first, and after that its meters."""
        if self._election is None:
            rank = zlib.crc32(mailbox.name.encode()) if self._regional else None
            self._election = await elect(mailbox, rank, (mailbox.name,), operator.add)
        tree = self._election.tree
        state, _ = await discover(mailbox, tree, readings, self._scheme, wants_state=False)
        if tree.parent is None:
            assert self._regional is not None and state is not None
            orders, summary = self._regional.plan(state)
        else:
            orders, summary = (await mailbox.receive("orders")).payload, None
        for child, sites in self._election.below.items():
            mailbox.send(child, "orders", {site: orders[site] for site in sites if site in orders})
        return SiteOrders(orders.get(mailbox.name, {}), summary)
