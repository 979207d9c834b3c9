"""The few totals that all regions agree on before they start."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_dcop.methods.restoration.solver.agent import RegionAgent

_BANDS_PER_DOUBLING = 8
_MOST_CLASSES = 64

Bands = dict[int, tuple[float, float]]
"""Summed power and weight of the loads in each band of weight per power."""


@dataclass(frozen=True)
class Totals:
    usable_power: float
    """The lesser of total supply and total demand. No line or source ever carries more."""
    infeed: float
    mean_demand: float
    mean_weight: float
    whole_weights: bool
    """Whether every plan is worth a whole number, so that a bound can be rounded down."""


@dataclass(frozen=True)
class Classes:
    """Loads of about the same weight per power form a class. The most valuable comes first."""

    prices: np.ndarray
    """The weight per power of each class."""
    of_load: dict[int, int]
    """The class of each of this region's loads that has a weight."""


async def agree_totals(agent: RegionAgent) -> Totals:
    region = agent.region
    loads = region.loads.values()
    supply, infeed, demand, weight, count, fractions = await agent.total(
        sum(region.supply.values()),
        sum(region.infeed.values()),
        sum(load.demand for load in loads) + region.loss * len(region.vertices),
        sum(load.weight for load in loads),
        len(loads),
        sum(load.weight * share % 1 != 0 for load in loads for share in load.shares),
    )
    count = max(count, 1)
    usable = min(supply + infeed, demand * (1 + 1e-9))
    return Totals(usable, infeed, demand / count, weight / count, not fractions)


async def agree_classes(agent: RegionAgent) -> Classes:
    region = agent.region
    band_of: dict[int, int] = {}
    own: Bands = {}
    for number, load in region.loads.items():
        if load.weight > 0 and (power := region.drawn(load)) > 0:
            band = band_of[number] = round(_BANDS_PER_DOUBLING * math.log2(load.weight / power))
            own = _merged(own, {band: (power, load.weight)})
    bands = await agent.agree(own, _merged)
    ranked = sorted(bands, reverse=True)
    width = math.ceil(len(ranked) / _MOST_CLASSES) or 1
    class_of = {band: rank // width for rank, band in enumerate(ranked)}
    sums = np.zeros((math.ceil(len(ranked) / width), 2))
    for band in ranked:
        sums[class_of[band]] += bands[band]
    return Classes(sums[:, 1] / sums[:, 0], {load: class_of[b] for load, b in band_of.items()})


def _merged(bands: Bands, more: dict[int, Any]) -> Bands:
    for band, (power, weight) in more.items():
        known_power, known_weight = bands.get(band, (0.0, 0.0))
        bands[band] = (known_power + power, known_weight + weight)
    return bands
