"""From the shares that a plan gives each group of loads to whole loads, for the first period."""

from typing import NamedTuple

import numpy as np

from mosaik_dcop.market.bids import Block
from mosaik_dcop.market.data import LoadState, MarketTerms
from mosaik_dcop.market.demand import PoolDemand

_NEARLY_ALL = 0.002
"""A share this near to 0 or 1 is an interior point's way of reaching it."""


class Rounding(NamedTuple):
    sheds_more: bool = False
    picks_up_more: bool = False
    """Whether one more load is switched than fits into the planned change."""
    passes_on: bool = False
    """Whether lower priorities make up for what a higher one takes too much or too little."""


ROUNDINGS = (
    Rounding(),
    Rounding(sheds_more=True),
    Rounding(passes_on=True),
    Rounding(sheds_more=True, passes_on=True),
    Rounding(picks_up_more=True, passes_on=True),
)
"""The calmest first."""


def whole_loads(
    pool: PoolDemand, planned: np.ndarray, terms: MarketTerms, spare_mvar: float, rounding: Rounding
) -> dict[int, float]:
    """The share of each block. `planned` is that of each group, as [group, period]."""
    starts_h, shares, left_mw = np.cumsum(terms.hours) - terms.hours, {}, 0.0
    for row in sorted(range(len(pool.groups)), key=lambda k: _precedence(pool, k)):
        group, present_mw = pool.groups[row], pool.demand_mw[row, 0]
        blocks = {k: block for k, block in pool.blocks.items() if block.group == group}
        # A load is picked up only if the plan keeps it on for its least time, or it is first.
        least_h = 0 if pool.is_ranked and not group.rank else group.min_on_h
        share = planned[row, : np.searchsorted(starts_h, max(least_h - 1e-9, 1e-9))].min()
        share = round(share) if min(share, 1 - share) < _NEARLY_ALL else share
        wanted_mw = share * present_mw + left_mw * (rounding.passes_on and not group.min_on_h)
        change_mw = wanted_mw - pool.start[row] * present_mw
        if change_mw < 0:
            new = _shed(blocks, -change_mw, rounding.sheds_more)
        else:
            goes_beyond = rounding.picks_up_more and share > 0 and not group.min_on_h
            new = _picked_up(blocks, change_mw, spare_mvar, goes_beyond)
        for k in sorted(blocks, key=lambda k: (-blocks[k].priority, _mvar_per_mw(blocks[k]))):
            shares[k] = _within_reactive_power(blocks[k], new[k], spare_mvar)
            spare_mvar -= shares[k] * blocks[k].demand_mvar
        left_mw += share * present_mw - sum(shares[k] * b.demand_mw for k, b in blocks.items())
    return shares


def _precedence(pool: PoolDemand, row: int) -> tuple[bool, bool, int, int]:
    group = pool.groups[row]
    return group.rank > 0, group.state != LoadState.HELD, group.rank, -group.state


def _shed(blocks: dict[int, Block], excess_mw: float, goes_beyond: bool) -> dict[int, float]:
    """Large loads go first, since that takes the fewest switchings."""
    shares, excess_mw = {k: block.share for k, block in blocks.items()}, excess_mw * (1 + 1e-9)
    for k in sorted(blocks, key=lambda k: (blocks[k].priority, -blocks[k].demand_mw)):
        block = blocks[k]
        left = block.share - excess_mw / block.demand_mw
        shares[k] = 0.0 if left <= 0 else min(max(left, block.least_share), block.share)
        excess_mw -= (block.share - shares[k]) * block.demand_mw
    served_mw = {k: share * blocks[k].demand_mw for k, share in shares.items() if share}
    if goes_beyond and served_mw and excess_mw > 1e-6 * sum(served_mw.values()):
        shares[min(served_mw, key=served_mw.__getitem__)] = 0.0
    return shares


def _picked_up(
    blocks: dict[int, Block], room_mw: float, spare_mvar: float, goes_beyond: bool
) -> dict[int, float]:
    shares, room_mw = {k: block.share for k, block in blocks.items()}, room_mw * (1 + 1e-9)
    spare_mvar -= sum(block.share * block.demand_mvar for block in blocks.values())
    for k in sorted(blocks, key=lambda k: (-blocks[k].priority, -blocks[k].demand_mw)):
        block = blocks[k]
        share = min(block.share + room_mw / block.demand_mw, 1.0)
        share = _within_reactive_power(block, share, spare_mvar + block.share * block.demand_mvar)
        if share >= max(block.least_share, block.share):
            shares[k] = share
            room_mw -= (share - block.share) * block.demand_mw
            spare_mvar -= (share - block.share) * block.demand_mvar
    off = [k for k, share in shares.items() if not share and blocks[k].demand_mvar <= spare_mvar]
    if goes_beyond and off and room_mw > 1e-9:
        k = min(off, key=lambda k: blocks[k].least_share * blocks[k].demand_mw)
        shares[k] = blocks[k].least_share
    return shares


def _within_reactive_power(block: Block, share: float, spare_mvar: float) -> float:
    if block.demand_mvar <= 0 or share * block.demand_mvar <= spare_mvar:
        return share
    share = spare_mvar / block.demand_mvar
    return share if share >= block.least_share else 0.0


def _mvar_per_mw(block: Block) -> float:
    return block.demand_mvar / block.demand_mw
