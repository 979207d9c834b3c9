"""One site's program in the phase auction. Each round has four waves along the island's switches.

1. Up: the tightest limits that the meters show, of each kind and on each phase.
2. Down: for each of those, what a current drawn at the border takes of it.
3. Up: bids, each with its worth and its effect on those limits, and with no name or place.
4. Down: the settings, which the agent at the forming source has chosen among the bids.
"""

import numpy as np

from mosaik_dcop.agents import Mailbox, Tree, spanning_tree
from mosaik_dcop.agents.mailbox import end_round
from mosaik_dcop.methods.phases.clearing import NOW, WORTH, clear
from mosaik_dcop.methods.phases.site_data import SiteData, SiteSettings
from mosaik_dcop.methods.phases.site_tree import LinearLimits, SiteTree

_WATCHED = -1
"""The group of a limit that was tight before. It is always reported, or the plans would swing."""
_PER_GROUP = 10
_TIGHT, _VIOLATED, _OFF_RANGE = 0.01, 1e-7, 1e-3
_FIRST_MARGIN, _GROWTH = 5e-4, 2.0
_OVERSHOOT = 0.03
"""The model leaves out the losses, so it is wrong by about this share of any change."""
_LEAST_GAIN = 1e-3
_ROUNDS_TO_IMPROVE, _MOST_ROUNDS = 6, 12


async def site_agent(mailbox: Mailbox, _: None, site: SiteData) -> None:
    """Its result in a round is its `SiteSettings`, or None once its island is settled."""
    tree = await spanning_tree(mailbox, list(site.neighbours), site.former is not None)
    agent = _Bidder(mailbox, tree, SiteTree(site, tree.parent))
    while orders := await agent.bid(site):
        site = await end_round(orders)


class _Bidder:
    def __init__(self, mailbox: Mailbox, tree: Tree, own: SiteTree) -> None:
        self._mailbox, self._tree, self._own = mailbox, tree, own
        self._watched: set[int] = set()
        self._rounds = self._rejections = 0

    async def bid(self, site: SiteData) -> SiteSettings | None:
        mailbox, (parent, children) = self._mailbox, (self._tree.parent, self._tree.children)
        limits, reporter, number = await self._collect_limits(site)
        if parent is None:
            above = np.zeros((len(limits.room), 3), complex)
        else:
            mailbox.send(parent, "limits", (*limits[:2], self._own.climb(*limits[2:4])))
            rows, above = (await mailbox.receive("weights", sender=parent)).payload
            # The others lie elsewhere in the island. A last, empty row stands for each of them.
            limits = LinearLimits(
                *(np.r_[c, np.full((1, *c.shape[1:]), -1, c.dtype)] for c in limits)
            ).at(rows)
            reporter, number = np.append(reporter, len(children))[rows], np.append(number, 0)[rows]
        effects, weights = self._own.effects(site, limits, above)
        for k, child in enumerate(children):
            at_border = weights[site.ends[site.neighbours[child]].max()]
            mailbox.send(child, "weights", (np.where(reporter == k, number, -1), at_border))

        heard = await mailbox.gather(children, "bids")
        bids = [(site.offers.terms, effects.astype(np.float32)), *(heard[k] for k in children)]
        terms, effects = map(np.concatenate, zip(*bids, strict=True))
        if parent is None:
            self._rejections += site.went_dark
            result = self._clear(terms, effects.astype(float), limits.room)
        else:
            mailbox.send(parent, "bids", (terms, effects))
            result = (await mailbox.receive("settings", sender=parent)).payload
        if result is None:
            mailbox.send_all(children, "settings", None)
            return None
        settings, is_tight = result
        own, *others = np.split(settings, np.cumsum([len(each) for each, _ in bids[:-1]]))
        for child, theirs in zip(children, others, strict=True):
            mailbox.send(child, "settings", (theirs, is_tight))
        self._watched.update(number[is_tight & (reporter == -1)].tolist())
        former_mva = None
        if site.former and np.isfinite(size_mva := 3 * site.former.phase_rating_mva):
            change = (settings - terms[:, NOW]) @ effects[:, :2] * size_mva
            former_mva = complex(site.former.made_mva.sum() + complex(*change))
        return SiteSettings(own, former_mva)

    async def _collect_limits(self, site: SiteData) -> tuple[LinearLimits, np.ndarray, np.ndarray]:
        """The tightest of its subtree; for each the child that reported it or −1, and its number
        there. A forming unit's own come first."""
        children, (own, is_extreme) = self._tree.children, self._own.limits(site)
        own.group[list(self._watched)], is_extreme[list(self._watched)] = _WATCHED, True
        numbers = np.flatnonzero(is_extreme & np.isfinite(own.room))
        parts = [(own.at(numbers), -1, numbers)]
        if site.former and np.isfinite(site.former.phase_rating_mva):
            of_source = self._own.source_limits(site)
            parts.insert(0, (of_source, -2, np.arange(len(of_source.room))))
        heard = await self._mailbox.gather(children, "limits")
        for k, child in enumerate(children):
            group, room, on_voltage = heard[child]
            bus = np.full(len(room), site.ends[site.neighbours[child]].max())
            parts.append(
                (
                    LinearLimits(group, room, bus, on_voltage, 0 * on_voltage),
                    k,
                    np.arange(len(room)),
                )
            )
        limits = LinearLimits(*map(np.concatenate, zip(*(part[0] for part in parts), strict=True)))
        reporter = np.concatenate([np.full(len(numbers), k) for _, k, numbers in parts])
        order = np.lexsort((limits.room, limits.group))
        rank = np.arange(len(order)) - np.searchsorted(limits.group[order], limits.group[order])
        kept = np.sort(order[(rank < _PER_GROUP) | (limits.group[order] == _WATCHED)])
        return limits.at(kept), reporter[kept], np.concatenate([part[2] for part in parts])[kept]

    def _clear(
        self, terms: np.ndarray, effects: np.ndarray, room: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The settings, and the limits to watch. None if the island is to stay as it is."""
        is_violated, now = room < -_VIOLATED, terms[:, NOW]
        must_move = is_violated.any() or (abs(now.clip(*terms[:, :NOW].T) - now) > _OFF_RANGE).any()
        self._rejections += bool(must_move and self._rounds)
        self._rounds += 1
        if not len(terms) or self._rounds > (_MOST_ROUNDS if must_move else _ROUNDS_TO_IMPROVE):
            return None
        firmness = _GROWTH**self._rejections
        usable = room - _OVERSHOOT * abs(room) - _FIRST_MARGIN * firmness
        usable = np.where(is_violated, usable, np.maximum(usable, 0))
        settings = clear(terms, effects, usable, firmness)
        move = settings - now
        gains = move @ terms[:, WORTH] > _LEAST_GAIN * now @ terms[:, WORTH]
        if not (move.any() and (gains or must_move)):
            return None
        return settings, is_violated | (room - move @ effects < _TIGHT)
