"""The summed bids of one pool, as the linear programme that the root holds for them."""

from collections.abc import Mapping

import numpy as np

from mosaik_dcop.market.bids import Bid, Block, LoadGroup
from mosaik_dcop.market.data import LoadState, LossMeters, MarketTerms
from mosaik_dcop.market.programme import FALL, LEVEL, RISE, Programme
from mosaik_dcop.market.sources import INFEED_BONUS, Range

INTERRUPTION_H = 0.5
"""Switching a load off costs as much as this long without it."""
_URGENCY_H = 1.0
"""The first priority is worth this many more hours now. If it cannot last, it goes off late."""
_PICK_UP_H = 0.002
_FIRST_PRIORITY_MARGIN = 0.03
"""Kept on top of its forecast demand, for losses and for peaks within a period."""
_CAUTIOUS_WEIGHT = 3.0
_DISCOUNT = 0.002
"""Over the whole horizon. With no known repair, energy would else be kept for ever."""
_HELD_SHARE = 0.8
"""A load that must stay on counts with this share of the first priority."""
_SHORTAGE_WEIGHT = 10.0
_USUAL_LOSS_SHARE, _MOST_LOSS_SHARE = 0.03, 0.15
_LEAST_METERED_SHARE = 0.01
_IDLING_SHARE = 0.005
"""Of the infeed that is used. A generator that cannot absorb power makes this much beside it."""

_INFEED, _SHORTAGE, _SURPLUS = range(3)
"""The variables of the last row."""
_DARK = -2
GROUPS = slice(_DARK)
"""The rows of a programme that stand for groups of loads."""


class PoolDemand:
    """Arrays over time run along `MarketTerms.period`."""

    def __init__(
        self, pool: int, bid: Bid, ranges: list[Range], terms: MarketTerms, is_ranked: bool
    ) -> None:
        """`is_ranked` says that the first priority is not the only one."""
        self.is_ranked = is_ranked
        self._terms, self._is_open, count = terms, terms.is_open(pool), len(terms.hours)
        self.groups = sorted(LoadGroup(*each) for each in bid.groups if each[0] == pool)
        self.blocks = {
            k: Block(LoadGroup(*group), *rest)
            for k, (group, *rest) in enumerate(bid.blocks)
            if group[0] == pool
        }
        sums, by_group = bid.pools[pool], [bid.groups[group] for group in self.groups]
        asked = np.array(by_group).reshape(-1, 2, count)[..., terms.period] * self._is_open
        self.demand_mw, self._weighted_mw = asked[:, 0], asked[:, 1]
        self._firm_mw = sums[:count][terms.period] * terms.demand_factor()
        self.infeed_mw = sums[count : 2 * count][terms.period] * self._is_open
        self.infeed_mw *= terms.infeed_factor()
        self._firm_mvar, self._infeed_mvar, *meters = sums[2 * count :]
        self._read_losses(LossMeters(*meters))
        self._dark_mw = max(self._idle_mw, 0) * self._is_open * (terms.period > 0)
        self._idle_worth = 0.99 / (1 + self.loss_share) / (1 + _FIRST_PRIORITY_MARGIN)
        """Of a MWh for idle losses: a little less than of one spent on the first priority."""

        self.low_mw, self.high_mw, self._high_mvar = np.reshape(
            [each[:3] for each in ranges], (-1, 3)
        ).sum(axis=0)
        all_mw = self.demand_mw.sum(axis=0) * terms.demand_factor() + abs(self._firm_mw)
        self.peak_mw = float(2 * (all_mw + self.infeed_mw).max() + abs(self._idle_mw))
        headroom_mw = terms.headroom * min(all_mw[0], self.high_mw + self.infeed_mw[0])
        self.headroom_mw = min(headroom_mw, (self.high_mw - self.low_mw) / 2)
        self.idling_mwh = 0.0
        if not any(each.recharges for each in ranges):
            fed_mw = np.minimum(all_mw, self.infeed_mw)[:count]
            last_step_mwh = 3 * fed_mw.max() * terms.hours[0]  # it needs room to err then too
            self.idling_mwh = _IDLING_SHARE * (fed_mw @ terms.hours + last_step_mwh)

        self.start = np.zeros(len(self.groups))
        """The share of each group's present demand that is on."""
        for block in self.blocks.values():
            row = self.groups.index(block.group)
            self.start[row] += block.share * block.demand_mw / (self.demand_mw[row, 0] or np.inf)

    def _read_losses(self, meters: LossMeters) -> None:
        """Losses are those with no load, and a share of all that is drawn."""
        self.loss_share, self._idle_mw = _USUAL_LOSS_SHARE, meters.idle_mw
        self._lost_mvar = meters.idle_mvar
        if meters.drawn_mw > _LEAST_METERED_SHARE * self.demand_mw[:, 0].sum():
            share = (meters.fed_mw - meters.idle_mw) / meters.drawn_mw
            self.loss_share = min(max(share, 0), _MOST_LOSS_SHARE)
            self._idle_mw = meters.fed_mw - self.loss_share * meters.drawn_mw
            self._lost_mvar = meters.fed_mvar

    def spare_mvar(self, infeed_share: float) -> float:
        """The reactive power that is left for the loads of the groups."""
        made_mvar = self._high_mvar * (1 - 2 * self._terms.headroom)
        return made_mvar + infeed_share * self._infeed_mvar - self._firm_mvar - self._lost_mvar

    def offer(
        self, fixed: Mapping[int, float] | None, first_priority: float, unit_worth: float
    ) -> tuple[Programme, np.ndarray, float]:
        """The programme, the demand that is not up to it, and the worth of that demand.

        `fixed` gives the share of each block in the first period. A row's level is the share of
        its group that is served.
        """
        terms, chains = self._terms, len(self.groups)
        hours, is_cautious = terms.hours[terms.period], terms.is_cautious
        weight = 1 - _DISCOUNT * (np.cumsum(terms.hours) / terms.hours.sum())[terms.period]
        weight = np.where(is_cautious, _CAUTIOUS_WEIGHT, weight)
        is_first = np.array([group.rank == 0 for group in self.groups], bool)[:, None]
        counts = is_first | ~is_cautious

        offer = Programme.empty(chains, 2, len(hours))
        margin = 1 + _FIRST_PRIORITY_MARGIN * (is_first & (terms.period > 0))
        drawn_mw = self.demand_mw * counts * margin * terms.demand_factor()
        offer.feed_mw[LEVEL, :chains] = -drawn_mw * (1 + self.loss_share)
        offer.worth[LEVEL, :chains] = self._weighted_mw * counts * weight * hours
        offer.worth[LEVEL, :chains, 0] *= 1 + _CAUTIOUS_WEIGHT * is_first[:, 0] * is_cautious.any()
        if self.is_ranked:
            offer.worth[LEVEL, :chains, 0] += _URGENCY_H * self._weighted_mw[:, 0] * is_first[:, 0]
        for row, group in enumerate(self.groups):
            if group.state == LoadState.HELD:
                held = _HELD_SHARE * first_priority * self.demand_mw[row, 0] * hours[0]
                offer.worth[LEVEL, row, 0] = max(offer.worth[LEVEL, row, 0] * 1.2, held)
        usual_mw = self._weighted_mw @ (hours * ~is_cautious) / terms.hours.sum()
        switching = usual_mw[:, None] * terms.days[terms.period] * ~is_cautious * self._is_open
        offer.worth[FALL, :chains] = -INTERRUPTION_H * switching
        offer.worth[RISE, :chains] = -_PICK_UP_H * switching
        offer.start[:] = self.start

        firm_mw = (self._firm_mw * (1 + self.loss_share) + self._idle_mw) * self._is_open
        firm_mw[0] += max(self.headroom_mw - self.high_mw, 0)  # an empty store errs by charging
        slack_mw = self.peak_mw * self._is_open
        offer.feed_mw[:, -1] = self.infeed_mw, slack_mw, -slack_mw
        # Where the first priority cannot last, the island goes dark, and its idle losses end.
        offer.feed_mw[LEVEL, _DARK] = dark_mw = self._dark_mw
        offer.worth[LEVEL, _DARK] = -first_priority * self._idle_worth * dark_mw * hours * weight
        offer.worth[_INFEED, -1, 0] = INFEED_BONUS * unit_worth * self.infeed_mw[0] * hours[0]
        offer.worth[_SHORTAGE:, -1] = -_SHORTAGE_WEIGHT * first_priority * slack_mw * hours * weight
        if fixed is None:
            return offer, firm_mw, 0.0

        offer.start[:] = self.group_shares(fixed)
        firm_mw[0] -= offer.feed_mw[LEVEL, :chains, 0] @ offer.start
        worth = offer.worth[LEVEL, :chains, 0] @ offer.start
        worth += offer.worth[FALL, :chains, 0] @ np.maximum(self.start - offer.start, 0)
        offer.feed_mw[LEVEL, :chains, 0] = offer.worth[LEVEL, :chains, 0] = 0
        return offer, firm_mw, float(worth)

    def group_shares(self, block_shares: Mapping[int, float]) -> np.ndarray:
        served_mw = dict.fromkeys(self.groups, 0.0)
        for k, block in self.blocks.items():
            served_mw[block.group] += block_shares[k] * block.demand_mw
        present_mw = self.demand_mw[:, 0]
        return np.array([*served_mw.values()]) / np.where(present_mw > 0, present_mw, np.inf)

    def used_infeed_mw(self, x: np.ndarray) -> float:
        """In the first period of a solution `x` of the programme."""
        return float(x[_INFEED, -1, 0] * self.infeed_mw[0])

    def first_priority_mwh(self, x: np.ndarray, fixed: Mapping[int, float] | None) -> float:
        """What a solution serves of the first priority, less any demand that nothing covers."""
        shares, hours = x[LEVEL, GROUPS].copy(), self._terms.hours[self._terms.period]
        if fixed is not None:
            shares[:, 0] = self.group_shares(fixed)
        is_first = [group.rank == 0 for group in self.groups]
        uncovered_mw = x[_SHORTAGE, -1] * self.peak_mw * self._is_open
        uncovered_mw += x[LEVEL, _DARK] * self._dark_mw * self._idle_worth
        return float(((shares * self.demand_mw)[is_first].sum(axis=0) - uncovered_mw) @ hours)
