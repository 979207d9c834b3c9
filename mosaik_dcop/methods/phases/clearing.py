"""Clear the auction: the settings that are worth most, within the room that the limits have."""

import numpy as np

from mosaik_dcop.methods.milp import Budget, Milp

LOW, HIGH, NOW, LEAST, IS_WHOLE, WORTH = range(6)
"""An offer's terms. A setting is 0, or at least `LEAST`. A whole one moves in steps of 1."""

_BUDGET = Budget(gap=2e-4, nodes=100, seconds=60)
_CORE = 80
"""The MILP gets this many whole offers. A linear programme settles those least in doubt."""
_ROWS_AT_ONCE = 12
_TOLERANCE = 1e-7


def clear(terms: np.ndarray, effects: np.ndarray, room: np.ndarray, inertia: float) -> np.ndarray:
    """`effects` is by offer and limit. A move costs `inertia` times its own or the mean worth."""
    worth = terms[:, WORTH] / (terms[:, WORTH].mean() or 1)
    cost = inertia * np.where(worth > 0, worth, 1)
    is_discrete = (terms[:, IS_WHOLE] > 0) | (terms[:, LEAST] > 0)
    move, is_open = np.zeros(len(terms)), np.ones(len(terms), bool)
    if is_discrete.sum() > _CORE:
        move, prices = _solve(terms, worth, cost, effects, room, is_relaxed=True)
        doubt = abs(worth - effects @ prices) / np.maximum(worth, cost) * (worth > 0)
        is_open = doubt <= np.partition(doubt[is_discrete], _CORE)[_CORE] - _TOLERANCE
        setting = terms[:, NOW] + move
        is_open |= ~is_discrete | (worth == 0) | (abs(setting - setting.round()) > 1e-6)
        move[is_open] = 0
    own = terms[is_open], worth[is_open], cost[is_open], effects[is_open]
    move[is_open] = _solve(*own, room - move @ effects, is_relaxed=False)[0]
    setting = terms[:, NOW] + np.where(abs(move) < _TOLERANCE, 0, move)
    setting = np.where(abs(setting - setting.round()) < 1e-5, setting.round() + 0.0, setting)
    return setting.clip(terms[:, LOW], terms[:, HIGH])


def _solve(
    terms: np.ndarray,
    worth: np.ndarray,
    cost: np.ndarray,
    effects: np.ndarray,
    room: np.ndarray,
    is_relaxed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each offer's move and, if relaxed, each limit's price. A limit is added once it is hit."""
    milp, offsets = Milp(), np.zeros(len(terms))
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
    while (answer := milp.solve(_BUDGET)).values is not None:
        move = answer.values[: len(terms)] - standing
        excess = move @ effects - room
        excess[list(rows)] = 0
        if not len(hit := np.flatnonzero(excess > _TOLERANCE)):
            break
        for limit in hit[np.argsort(-excess[hit])[:_ROWS_AT_ONCE]].tolist():
            # A limit that nothing can keep is exceeded as little as possible.
            (used,) = np.nonzero(abs(effects[:, limit]) > 1e-9)
            pairs = zip(used.tolist(), effects[used, limit].tolist(), strict=True)
            most = room[limit] + standing[used] @ effects[used, limit]
            rows[limit] = milp.row([*pairs, (milp.variable(gain=-forfeit), -1)], high=most)
    prices = np.zeros(len(room))
    if is_relaxed and rows:
        prices[list(rows)] = np.take(milp.highs.getSolution().row_dual, list(rows.values()))
    return move, abs(prices)
