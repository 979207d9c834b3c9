"""Cut the time until the repair into periods: short ones first, and never very many."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_HOUR_S, _DAY_S = 3600.0, 86_400.0
_SAMPLES_PER_PERIOD = 4
_IN_ORDER_S = 36 * _HOUR_S
"""Periods follow each other for this long, and on to the next morning."""
_MORNING_S = 6 * _HOUR_S
_QUARTER_DAY_S = _DAY_S / 4
_MOST_BLOCKS = 10


@dataclass(frozen=True, eq=False)
class Sampling:
    """Periods, each given by some of its steps. Steps count from the present one."""

    steps: np.ndarray
    starts: np.ndarray
    """Where in `steps` each period begins."""
    hours: np.ndarray
    days: np.ndarray
    """1, or the number of days of which a far period holds the same quarter."""

    def means(self, values: np.ndarray) -> np.ndarray:
        """From [sample, element] to [element, period]."""
        counts = np.diff(self.starts, append=len(self.steps))
        return np.add.reduceat(values, self.starts).T / counts


def sample_horizon(steps: int, step_s: float, clock_s: float, repairs: Iterable[int]) -> Sampling:
    """`clock_s` is the time of day now. A near period ends at each step in `repairs`."""
    in_order_s = _IN_ORDER_S + (_MORNING_S - clock_s - _IN_ORDER_S) % _DAY_S
    near = min(steps, math.ceil(in_order_s / step_s))
    edges = _near_edges(sorted({near, *(each for each in repairs if 0 < each < near)}), step_s)
    samples = [
        np.arange(first, end, math.ceil((end - first) / _SAMPLES_PER_PERIOD))
        for first, end in pairwise(edges)
    ]
    lengths, days = list(np.diff(edges)), [1] * len(samples)
    if near < steps:
        # Days and nights stay apart, or the sun would seem to carry the nights.
        stride = max(int(_HOUR_S / step_s), 1)
        far = np.arange(near, steps, stride)
        day, since_morning_s = np.divmod((far - near) * step_s, _DAY_S)
        block = day // math.ceil((day[-1] + 1) / _MOST_BLOCKS)
        period = 4 * block + since_morning_s // _QUARTER_DAY_S
        for inside in (period == each for each in np.unique(period)):
            samples.append(far[inside])
            lengths.append(np.minimum(steps - far[inside], stride).sum())
            days.append(len(np.unique(day[inside])))
    starts = np.cumsum([0, *map(len, samples[:-1])])
    hours = np.array(lengths) * step_s / _HOUR_S
    return Sampling(np.concatenate(samples), starts, hours, np.array(days))


def _near_edges(ends: list[int], step_s: float) -> list[int]:
    """Periods grow to an hour, and after a day to two."""
    edges = [0]
    for end in ends:
        while edges[-1] < end:
            ahead_s = edges[-1] * step_s
            length_s = min(ahead_s / 2, _HOUR_S if ahead_s < _DAY_S else 2 * _HOUR_S)
            edges.append(min(edges[-1] + max(int(length_s / step_s), 1), end))
    return edges
