"""The agents of Fig. 2 in the control loop: readings go to a regional agent, and orders return."""

import zlib
from typing import NamedTuple

from mosaik_dcop.agents import Mailbox, Tree
from mosaik_dcop.methods.formation.loop.regional import RegionalAgent, Summary
from mosaik_dcop.methods.formation.loop.state import Entries
from mosaik_dcop.methods.formation.solver.discovery import Measurements, Scheme, discover


class SiteResult(NamedTuple):
    orders: Entries
    """The settings of its own switches, loads, infeeds and sources that are to change."""
    summary: Summary | None
    """From the regional agent that has planned."""


class LocalAgent:
    def __init__(self, given: tuple[Scheme, RegionalAgent | None]) -> None:
        self._scheme, self._regional = given
        self._tree: Tree | None = None
        self._below: dict[str, tuple[str, ...]] = {}
        """For each child, the agents in its subtree."""

    async def take_part(self, mailbox: Mailbox, readings: Measurements) -> SiteResult:
        """One round. The readings are the site's state at first, and after that its meters."""
        tree = self._tree = self._tree or await self._elect(mailbox)
        state, _ = await discover(mailbox, tree, readings, self._scheme, wants_state=False)
        if tree.parent is None:
            assert self._regional is not None and state is not None
            orders, summary = self._regional.plan(state)
        else:
            orders, summary = (await mailbox.receive("orders")).payload, None
        for child, sites in self._below.items():
            mailbox.send(child, "orders", {site: orders[site] for site in sites if site in orders})
        return SiteResult(orders.get(mailbox.name, {}), summary)

    async def _elect(self, mailbox: Mailbox) -> Tree:
        """Each regional agent starts an echo wave. That of the lowest rank survives as the tree."""
        peers, parent, heard = mailbox.neighbours, None, 0
        wave = (zlib.crc32(mailbox.name.encode()), mailbox.name) if self._regional else None
        mailbox.send_all(peers if wave else (), "wave", (wave, ()))
        while wave is None or parent is not None or heard < len(peers):
            sender, kind, payload = await mailbox.receive("wave", "elected")
            if kind == "elected":
                break
            theirs, echo = payload
            if wave is None or theirs < wave:
                wave, parent, heard, self._below = theirs, sender, 0, {}
                mailbox.send_all([peer for peer in peers if peer != parent], "wave", (wave, ()))
            if theirs == wave:
                heard += 1
                self._below |= {sender: echo} if echo else {}
                if heard == len(peers) and parent is not None:
                    sites = [site for each in self._below.values() for site in each]
                    mailbox.send(parent, "wave", (wave, [mailbox.name, *sites]))
        mailbox.send_all(self._below, "elected")
        return Tree(parent, tuple(self._below))
