"""UTIL tables: the ways in which a subtree can be run, as its parent sees them.

A row holds what the subtree then draws, the band of squared voltage that it needs, and what it is
worth. Its figures are exact, so a short table may miss the best plan but never overloads anything.
Row 0 is the reference, the last plan's choices. It is always kept, and tables are finest near it.
"""

from typing import NamedTuple

import numpy as np

from mosaik_dcop.compiling import compiled

P_MW, Q_MVAR, FLOOR_PU, CEILING_PU, WORTH, SCORE = range(6)
"""`WORTH` is the weighted load less the cost of standby units. `SCORE` also breaks ties."""
ANY_VOLTAGE_PU = (0.0, 9.0)
TOLERANCE = 1e-9
_BAND_PU = 0.1


class _Ranking(NamedTuple):
    """An order of the rows in a band: by their score, less a price on each of these.

    A power costs this many times `price_per_mw`. A tenth of squared voltage costs this many times
    the worth of the table's whole range.
    """

    by_mvar: bool = False
    """Whether its bands are of Q instead of P."""
    p: float = 0.0
    q: float = 0.0
    exchange: float = 0.0
    """P in either direction."""
    shift: float = 0.0
    """P away from the reference's."""
    floor: float = 0.0
    ceiling: float = 0.0
    sag: float = 0.0
    rise: float = 0.0
    """By how much the floor is above the voltage that the node expects, or the ceiling below."""


# No node knows which limit will bind further up, so each ranking prepares for another.
_RANKINGS = np.array(
    [
        _Ranking(),
        _Ranking(p=1, q=0.1, sag=10, rise=10),
        _Ranking(p=1, q=0.5, floor=1, rise=10),
        _Ranking(p=1, q=3, floor=10, rise=10),
        _Ranking(q=-1, ceiling=-1, sag=10),
        _Ranking(by_mvar=True, shift=0.3, sag=10, rise=10),
        _Ranking(by_mvar=True, exchange=0.3),
    ],
    float,
)


class Resolution(NamedTuple):
    """How a table that has grown too long is thinned."""

    bands: int
    """Each band keeps its best row by each ranking."""
    focus: float
    """The share of the table's range within which the bands round the reference are finest."""
    price_per_mw: float
    least_mw: float
    most_mw: float
    """The rest of the grid can neither take nor give more."""
    forfeit: float
    """What a row loses if it exceeds a limit: more than all load is worth."""


class EdgeTerms(NamedTuple):
    """An edge, on the way from a node to its parent."""

    r_pu: float
    x_pu: float
    near_ratio: float
    far_ratio: float
    """The factors on the squared voltage before and after the impedance."""
    limit_pu: float
    """Of the current."""
    least_mw: float
    most_mw: float
    """A regulator allows one direction only."""
    closing_score: float
    switchable: bool


def table_of(mva: np.ndarray, worth: np.ndarray | float, score: np.ndarray | float) -> np.ndarray:
    rows = np.empty((len(mva), 6))
    rows[:, P_MW], rows[:, Q_MVAR], rows[:, WORTH], rows[:, SCORE] = (
        mva.real,
        mva.imag,
        worth,
        score,
    )
    rows[:, FLOOR_PU], rows[:, CEILING_PU] = ANY_VOLTAGE_PU
    return rows


@compiled()
def join(
    one: np.ndarray, other: np.ndarray, terms: np.ndarray, squared_pu: float
) -> tuple[np.ndarray, np.ndarray]:
    """The table of two parts at one node, and each row's pair of rows, as `i · len(other) + j`.

    `terms` is a `Resolution`, and `squared_pu` the voltage that the node expects.
    """
    bands, focus, price, least_mw, most_mw = int(terms[0]), terms[1], terms[2], terms[3], terms[4]
    width, rankings = len(other), len(_RANKINGS)
    is_kept = np.zeros(len(one) * width, np.bool_)
    keeps_all = min(len(one), width) == 1 or len(is_kept) <= bands
    by_mw = _axis(one[:, P_MW], other[:, P_MW], least_mw, most_mw, focus, bands)
    by_mvar = _axis(one[:, Q_MVAR], other[:, Q_MVAR], -np.inf, np.inf, focus, bands)
    per_pu = price * by_mw[1] / focus / _BAND_PU
    best, holder = np.full((rankings, bands), -np.inf), np.zeros((rankings, bands), np.int64)
    least_excess, mildest = np.inf, 0
    for i in range(len(one)):
        for j in range(width):
            p, pair = one[i, P_MW] + other[j, P_MW], i * width + j
            floor = max(one[i, FLOOR_PU], other[j, FLOOR_PU])
            ceiling = min(one[i, CEILING_PU], other[j, CEILING_PU])
            excess = max(floor - ceiling, p - most_mw, least_mw - p, 0.0)
            if excess < least_excess:
                least_excess, mildest = excess, pair
            if excess > 0 or keeps_all:
                is_kept[pair] = excess == 0
                continue
            q, score = one[i, Q_MVAR] + other[j, Q_MVAR], one[i, SCORE] + other[j, SCORE]
            sag, rise = max(floor - squared_pu, 0.0), max(squared_pu - ceiling, 0.0)
            band_of_mw, band_of_mvar = _band(p, by_mw), _band(q, by_mvar)
            for k in range(rankings):
                w = _RANKINGS[k]
                power = w[1] * p + w[2] * q + w[3] * abs(p) + w[4] * abs(p - by_mw[0])
                voltage = w[5] * floor + w[6] * ceiling + w[7] * sag + w[8] * rise
                rank, band = (
                    score - price * power - per_pu * voltage,
                    band_of_mvar if w[0] else band_of_mw,
                )
                if rank > best[k, band]:
                    best[k, band], holder[k, band] = rank, pair
    is_kept[holder.ravel()] = True
    is_kept[0] = is_kept[mildest] = True
    pairs = np.flatnonzero(is_kept).astype(np.int32)
    rows = np.empty((len(pairs), 6))
    for row in range(len(pairs)):
        i, j = pairs[row] // width, pairs[row] % width
        for column in range(6):
            rows[row, column] = one[i, column] + other[j, column]
        rows[row, FLOOR_PU] = max(one[i, FLOOR_PU], other[j, FLOOR_PU])
        rows[row, CEILING_PU] = min(one[i, CEILING_PU], other[j, CEILING_PU])
    return rows, pairs


@compiled()
def _axis(
    one: np.ndarray, other: np.ndarray, least: float, most: float, focus: float, bands: int
) -> tuple[float, float, float, float]:
    """Bands for the sums of two columns: their centre and its width, an offset and a scale."""
    low, high = max(one.min() + other.min(), least), min(one.max() + other.max(), most)
    centre, near = min(max(one[0] + other[0], low), high), focus * max(high - low, TOLERANCE)
    first = (low - centre) / (abs(low - centre) + near)
    last = (high - centre) / (abs(high - centre) + near)
    return centre, near, first, (bands - 1) / max(last - first, TOLERANCE)


@compiled(inline="always")
def _band(value: float, axis: tuple[float, float, float, float]) -> int:
    centre, near, first, scale = axis
    return int(((value - centre) / (abs(value - centre) + near) - first) * scale)


@compiled()
def send_up(
    rows: np.ndarray, edge: np.ndarray, squared_pu: float, forfeit: float
) -> tuple[np.ndarray, np.ndarray]:
    """The table at the far end of `edge`, an `EdgeTerms`, and the row behind each of its rows.

    These are the branch-flow equations of Baran and Wu (1989), with the current taken at the
    voltage that the node expects. A switch adds the row −1, in which the subtree is dark.
    """
    r, x, near, far, limit, least_mw, most_mw, closing_score, switchable = edge
    sent, origin, count = np.zeros((len(rows) + 1, 6)), np.full(len(rows) + 1, -1, np.int32), 0
    squared_i, excess = np.empty(len(rows)), np.empty(len(rows))
    for k in range(len(rows)):
        p, q = rows[k, P_MW], rows[k, Q_MVAR]
        at_pu = max(min(squared_pu, rows[k, CEILING_PU]), rows[k, FLOOR_PU], 0.25)
        squared_i[k] = (p * p + q * q) / (near * at_pu)
        over = np.sqrt(squared_i[k]) - limit
        excess[k] = max(over, p - most_mw, least_mw - p, 0.0) / (abs(p) + abs(q) + TOLERANCE)
    mildest = 0 if switchable else excess.argmin()
    for k in range(len(rows)):
        if excess[k] > TOLERANCE and k != 0 and k != mildest:
            continue
        p, q = rows[k, P_MW], rows[k, Q_MVAR]
        drop_pu = 2 * (r * p + x * q) + (r * r + x * x) * squared_i[k]
        sent[count, P_MW], sent[count, Q_MVAR] = p + r * squared_i[k], q + x * squared_i[k]
        sent[count, FLOOR_PU] = far * (near * rows[k, FLOOR_PU] + drop_pu)
        sent[count, CEILING_PU] = far * (near * rows[k, CEILING_PU] + drop_pu)
        sent[count, WORTH], sent[count, SCORE] = rows[k, WORTH], rows[k, SCORE] + closing_score
        if excess[k] > TOLERANCE:
            sent[count, SCORE] -= forfeit * (1 + excess[k])
        origin[count] = k
        count += 1
    if switchable:
        sent[count, FLOOR_PU], sent[count, CEILING_PU] = ANY_VOLTAGE_PU
        count += 1
    return sent[:count].copy(), origin[:count].copy()
