"""The order of repairs that loses the least weighted energy.

An order is a list: each job in turn goes to the crew that can start it first. A greedy order, built
from its end, is improved by simulated annealing (Kirkpatrick et al. 1983). Budgets count orders and
estimates, so the result does not depend on the machine. No optimum is proven.
"""

import itertools
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

_ALL_ORDERS_UP_TO = 6
_MOVES_PER_PAIR = 200
_MOST_MOVES = 24_000
_RESTARTS = 4
_FIRST_HEAT, _LAST_HEAT = 0.45, 0.009
"""As shares of the loss for each job: a move that costs this much is taken one time in e."""
_HASTE_MW = 1e-7
"""The worth of any repair, so that of orders which lose the same, the quickest wins."""


@dataclass(frozen=True)
class Backlog:
    """The jobs that no crew has set out for. Fault k is job k; further faults end by themselves."""

    now_s: float
    step_s: float
    work_s: Sequence[float]
    free_s: Sequence[float]
    """Per crew, when it can set out."""
    s_per_km: Sequence[float]
    trip_km: Sequence[Sequence[float]]
    """From each job, and then from where each crew is, to each job."""
    other_ends_s: Sequence[float] = ()

    def schedule(self, order: Sequence[int]) -> list[tuple[int, float, float, float]]:
        """For each job of an order: its crew, and when that sets out, starts and is done."""
        free_s, s_per_km, trip_km = list(self.free_s), self.s_per_km, self.trip_km
        at = [len(self.work_s) + crew for crew in range(len(free_s))]
        jobs, travels = [], any(s_per_km)
        for job in order:
            starts_s = free_s
            if travels:
                ways = zip(free_s, at, s_per_km, strict=True)
                starts_s = [since_s + trip_km[here][job] * pace for since_s, here, pace in ways]
            crew = starts_s.index(start_s := min(starts_s))
            jobs.append((crew, free_s[crew], start_s, start_s + self.work_s[job]))
            free_s[crew], at[crew] = start_s + self.work_s[job], job
        return jobs


def best_order(
    backlog: Backlog,
    served_mw: Callable[[int], float],
    first: Sequence[int] = (),
    most_estimates: float = math.inf,
) -> list[int]:
    """The jobs in `first`, and then the others in the best order found.

    `served_mw` gives the weighted load that is served while the faults of a bit mask are present.
    """
    losses = _Losses(backlog, served_mw, first)
    jobs = [job for job in range(len(backlog.work_s)) if job not in first]
    if len(jobs) <= _ALL_ORDERS_UP_TO:
        return [*first, *min(itertools.permutations(jobs), key=losses.of)]
    shortest_first = sorted(jobs, key=backlog.work_s.__getitem__)
    best = min(losses.greedy(jobs, most_estimates / 2), shortest_first, key=losses.of)
    moves, chance = min(_MOVES_PER_PAIR * len(jobs) ** 2, _MOST_MOVES), random.Random(0)
    for left in range(_RESTARTS, 0, -1):
        estimates = (most_estimates - len(losses.short_mw)) / left
        best = _anneal(losses, best, moves // _RESTARTS, estimates, chance)
    return [*first, *best]


class _Losses:
    def __init__(
        self, backlog: Backlog, served_mw: Callable[[int], float], first: Sequence[int]
    ) -> None:
        self._backlog, self._served_mw, self._first = backlog, served_mw, tuple(first)
        others = list(enumerate(backlog.other_ends_s, len(backlog.work_s)))
        self._other_ends = [(end_s, fault) for fault, end_s in others if end_s < math.inf]
        self._all = (1 << len(backlog.work_s) + len(others)) - 1
        self._for_ever = sum(1 << fault for fault, end_s in others if end_s == math.inf)
        self._at_last_mw = served_mw(self._for_ever)
        self.short_mw: dict[int, float] = {}
        """By the faults that are present, what is not served yet, and will be in the end."""

    def of(self, order: Sequence[int]) -> float:
        """In MW times steps. A repair counts from the first step at or after its end."""
        backlog, order = self._backlog, (*self._first, *order)
        ends = [(job[3], fault) for fault, job in zip(order, backlog.schedule(order), strict=True)]
        loss, present, since, short_mw = 0.0, self._all, 0, math.inf
        for end_s, fault in sorted(ends + self._other_ends):
            steps = (end_s - backlog.now_s) / backlog.step_s
            if short_mw and (step := math.ceil(steps - 1e-9)) > since:
                short_mw = self._short_of(present)
                loss, since = loss + (step - since) * short_mw, step
            loss += _HASTE_MW * steps
            present ^= 1 << fault
        return loss

    def greedy(self, jobs: Sequence[int], most_estimates: float) -> list[int]:
        """The last job is the one whose fault costs least for each hour of work, and so on.

        Built from the front, an order would see no gain in any one of several faults in a row.
        """
        work_s, left, present = self._backlog.work_s, list(jobs), self._for_ever
        at_once = max(math.ceil(len(jobs) ** 2 / 2 / most_estimates), 1)
        order: list[int] = []
        while left:
            before_mw = self._short_of(present)
            left.sort(
                key=lambda k: (self._short_of(present | 1 << k) - before_mw + _HASTE_MW) / work_s[k]
            )
            present |= sum(1 << job for job in left[:at_once])
            order, left = order + left[:at_once], left[at_once:]
        return order[::-1]

    def _short_of(self, present: int) -> float:
        if (short_mw := self.short_mw.get(present)) is None:
            short_mw = round(self._at_last_mw - self._served_mw(present), 9)
            short_mw = self.short_mw[present] = max(short_mw, 0)
        return short_mw


def _anneal(
    losses: _Losses, order: list[int], moves: int, estimates: float, chance: random.Random
) -> list[int]:
    """Cool down as fast as the moves or the new estimates are used up."""
    best, known = order, len(losses.short_mw)
    least = loss = losses.of(order)
    for move in range(moves):
        spent = max(move / moves, (len(losses.short_mw) - known) / max(estimates, 1))
        if spent >= 1:
            break
        heat = least * _FIRST_HEAT * (_LAST_HEAT / _FIRST_HEAT) ** spent / len(order)
        other = _neighbour(order, chance)
        if (other_loss := losses.of(other)) <= loss + heat * chance.expovariate(1):
            order, loss = other, other_loss
            if loss < least:
                best, least = order, loss
    return best


def _neighbour(order: list[int], chance: random.Random) -> list[int]:
    """Swap two jobs, or move a few that follow each other. Short ways are the likelier."""
    other, way = order.copy(), 1 + int((len(order) - 1) * chance.random() ** 2)
    one = chance.randrange(len(order) - way)
    one, two = (one, one + way) if chance.random() < 0.5 else (one + way, one)
    if (count := chance.choice((0, 0, 1, 1, 2, 3))) == 0:
        other[one], other[two] = other[two], other[one]
    else:
        moved, other[one : one + count] = other[one : one + count], []
        other[two:two] = moved
    return other
