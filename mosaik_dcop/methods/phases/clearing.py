"""Clear the auction: the settings that are worth most, within the room that the limits have."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.methods.milp import Budget, Milp

LOW, HIGH, NOW, LEAST, IS_WHOLE, WORTH = range(6)
"""An offer's terms. A setting is 0, or at least `LEAST`. A whole one moves in steps of 1."""

_BUDGET = Budget(gap=1e-3, nodes=50, seconds=60)
_CORE = 80
"""The MILP gets this many whole offers. A linear programme settles those least in doubt."""
_OPTIONS = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}
"""On so small a problem, these take more time than they save."""
_ROWS_AT_ONCE, _NEARLY_TIGHT = 12, 0.02
_TOLERANCE = 1e-7
_INERTIA_PER_OFFER, _MOST_INERTIA = 2e-5, 0.03
"""What a move costs, as a share of the offer's own worth, or else of the mean. A few large loads
must be swapped to fit. Among many small ones, a swap gains less than the model is wrong by."""
_OFFERS_PER_TAP = 100
"""A tap moves the voltage of a whole area, so it must not come cheaper as loads get smaller."""


def clear(terms: np.ndarray, effects: np.ndarray, room: np.ndarray, firmness: float) -> np.ndarray:
    """`effects` is by offer and limit. With more `firmness`, from 1 up, less is moved."""
    terms = _within_reach(terms, firmness)
    worth = terms[:, WORTH] / (terms[:, WORTH].mean() or 1)
    inertia = min(_INERTIA_PER_OFFER * len(terms), _MOST_INERTIA) * firmness**2
    cost = min(inertia, 0.5) * np.where(worth > 0, worth, max(1, len(terms) / _OFFERS_PER_TAP))
    is_discrete = (terms[:, IS_WHOLE] > 0) | (terms[:, LEAST] > 0)
    is_open = np.ones(len(terms), bool)
    move, prices = _solve(terms, worth, cost, effects, room)
    is_tight = room - move @ effects < _NEARLY_TIGHT
    if is_discrete.sum() > _CORE:
        doubt = abs(worth - effects @ prices) / np.maximum(worth, cost) * (worth > 0)
        is_open = doubt <= np.partition(doubt[is_discrete], _CORE)[_CORE] - _TOLERANCE
        setting = terms[:, NOW] + move
        is_open |= ~is_discrete | (worth == 0) | (abs(setting - setting.round()) > 1e-6)
    # The gap is a share of all that is served, not of the part that is still open.
    budget = replace(_BUDGET, absolute_gap=_BUDGET.gap * (terms[:, NOW] + move) @ worth)
    move[is_open] = 0
    own = terms[is_open], worth[is_open], cost[is_open], effects[is_open]
    move[is_open] = _solve(*own, room - move @ effects, is_tight, budget)[0]
    setting = terms[:, NOW] + np.where(abs(move) < _TOLERANCE, 0, move)
    setting = np.where(abs(setting - setting.round()) < 1e-5, setting.round() + 0.0, setting)
    return setting.clip(terms[:, LOW], terms[:, HIGH])


def _within_reach(terms: np.ndarray, firmness: float) -> np.ndarray:
    """Units and taps move almost for free, and would go further than a linear model holds."""
    terms, now = terms.copy(), terms[:, NOW].clip(terms[:, LOW], terms[:, HIGH])
    reach = np.where(terms[:, WORTH] > 0, np.inf, (terms[:, HIGH] - terms[:, LOW]) / firmness)
    reach = np.where(terms[:, IS_WHOLE] > 0, np.ceil(reach / 2), reach)
    terms[:, LOW] = np.maximum(terms[:, LOW], now - reach)
    terms[:, HIGH] = np.minimum(terms[:, HIGH], now + reach)
    return terms


def _solve(
    terms: np.ndarray,
    worth: np.ndarray,
    cost: np.ndarray,
    effects: np.ndarray,
    room: np.ndarray,
    is_tight: np.ndarray | None = None,
    budget: Budget = _BUDGET,
) -> tuple[np.ndarray, np.ndarray]:
    """Each offer's move. A limit is added once it is hit, or at once if it `is_tight`.

    Without those it solves the linear relaxation, and gives each limit's price too.
    """
    milp, offsets, is_relaxed = Milp(**_OPTIONS), np.zeros(len(terms)), is_tight is None
    for k, (low, high, now, _, is_whole, _) in enumerate(terms.tolist()):
        # A whole load counts from 0, in case it is served in part now; a tap from where it is.
        offsets[k] = offset = 0 if worth[k] else now
        gain = worth[k] + cost[k] * ((now == high) - (now == low))
        milp.variable(low - offset, high - offset, gain, bool(is_whole) and not is_relaxed)
    for k, (low, high, now, least, is_whole, _) in enumerate(terms.tolist()):
        if low < now < high:
            distance = milp.variable(gain=-cost[k])
            for sign in (1, -1):
                milp.row([(distance, 1), (k, sign)], low=sign * (now - offsets[k]))
        if least > 0 and not (is_whole or is_relaxed):
            is_on = milp.binary()
            milp.row([(k, 1), (is_on, -least)], low=0)
            milp.row([(k, 1), (is_on, -high)], high=0)
    standing, rows = terms[:, NOW] - offsets, dict[int, int]()
    move, forfeit = np.zeros(len(terms)), 100 * (worth.sum() + 1)
    hit = np.zeros(0, int) if is_tight is None else np.flatnonzero(is_tight)
    while True:
        for limit in hit.tolist():
            # A limit that nothing can keep is exceeded as little as possible.
            (used,) = np.nonzero(abs(effects[:, limit]) > 1e-9)
            pairs = zip(used.tolist(), effects[used, limit].tolist(), strict=True)
            most = room[limit] + standing[used] @ effects[used, limit]
            rows[limit] = milp.row([*pairs, (milp.variable(gain=-forfeit), -1)], high=most)
        if (values := milp.solve(budget).values) is None:
            break
        move = values[: len(terms)] - standing
        excess = move @ effects - room
        excess[list(rows)] = 0
        if not len(hit := np.flatnonzero(excess > _TOLERANCE)):
            break
        hit = hit[np.argsort(-excess[hit])[:_ROWS_AT_ONCE]]
    prices = np.zeros(len(room))
    if is_relaxed and rows:
        prices[list(rows)] = np.take(milp.highs.getSolution().row_dual, list(rows.values()))
    return move, abs(prices)
