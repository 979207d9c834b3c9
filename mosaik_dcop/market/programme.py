"""One participant's linear programme, and its part in a primal-dual interior-point method.

The participants are tied only by each period's balance of power. So Newton's system splits: each
works out how its feed-in would follow the prices, and only that leaves it. The steps are those of
Mehrotra (1992). Unlike the simplex method, they end midway between equally good plans, which
spreads energy evenly over time.
"""

from dataclasses import dataclass

import numpy as np

LEVEL, RISE, FALL = range(3)
_RIDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Programme:
    """Rows of three variables a period, each from 0 to 1. Arrays are [variable, row, period].

    Each of the first rows is a chain, whose level follows from that of the period before:
    link[LEVEL]·level − (link[LEVEL]·level)[before] = link[RISE]·rise − link[FALL]·fall.
    """

    worth: np.ndarray
    feed_mw: np.ndarray
    link: np.ndarray
    start: np.ndarray
    """Per chain, link[LEVEL]·level before the first period."""

    @staticmethod
    def empty(chains: int, others: int, periods: int) -> "Programme":
        worth, feed_mw = np.zeros((2, 3, chains + others, periods))
        return Programme(worth, feed_mw, np.ones((3, chains, periods)), np.zeros(chains))


class PriceTaker:
    """Each iteration is one call of `slope`, `predict` and `correct`.

    `x` holds the variables; `z` and `w` are the duals of their bounds at 0 and 1, and `y` those
    of the chains. `scale` is a typical worth, from which the duals start.
    """

    def __init__(self, offer: Programme, before: np.ndarray, scale: float) -> None:
        self._offer, self._chains, periods = offer, len(offer.start), len(before)
        difference = np.eye(periods) - (before[:, None] == np.arange(periods))
        self._levels = difference * offer.link[LEVEL][:, None, :]
        self._flows = offer.link[RISE:] * np.array([-1, 1])[:, None, None]
        self._start = offer.start[:, None] * (before < 0)
        self.x = np.full(offer.worth.shape, 0.5)
        self._z, self._w = (np.maximum(sign * offer.worth, 0) + scale for sign in (-1, 1))
        self._y = np.zeros(self._start.shape)
        self._moves: tuple[np.ndarray, ...] = ()

    def feed_mw(self) -> np.ndarray:
        """[row, period]."""
        return (self._offer.feed_mw * self.x).sum(axis=0)

    def slope(
        self, prices: np.ndarray, primal_step: float, dual_step: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take the last step, and say how the feed-in follows a change of these prices.

        Returns the MW per unit of price [period, period], the MW with no change, and four sums:
        the duality gap, the number of bounds, how far the chains are broken, and the worth.
        """
        if self._moves:
            dx, dy, dz, dw = self._moves
            self.x = self.x + primal_step * dx
            self._y, self._z = self._y + dual_step * dy, self._z + dual_step * dz
            self._w = self._w + dual_step * dw
        offer, x, chains = self._offer, self.x, self._chains
        self._room = 1 - x
        self._give = give = 1 / (self._z / x + self._w / self._room)
        self._gain = offer.worth + offer.feed_mw * prices + self._spread(self._y)
        self._broken = self._start - self._gathered(x)

        moved_mw = give * offer.feed_mw
        slope = np.diag((moved_mw * offer.feed_mw).sum(axis=(0, 1)))
        diagonal = np.arange(len(prices))
        normal = (self._levels * give[LEVEL, :chains, None]) @ self._levels.transpose(0, 2, 1)
        normal[:, diagonal, diagonal] += (self._flows**2 * give[RISE:, :chains]).sum(axis=0)
        normal[:, diagonal, diagonal] *= 1 + _RIDGE
        self._inverse = np.linalg.inv(normal)
        coupling = self._levels * moved_mw[LEVEL, :chains, None]
        coupling[:, diagonal, diagonal] += (self._flows * moved_mw[RISE:, :chains]).sum(axis=0)
        slope -= (coupling.transpose(0, 2, 1) @ (self._inverse @ coupling)).sum(axis=0)

        gap = np.vdot(x, self._z) + np.vdot(self._room, self._w)
        sums = gap, 2 * x.size, abs(self._broken).sum(), np.vdot(offer.worth, x)
        return slope, self._fed_mw(x + self._direction(self._gain, self._broken)[0]), np.array(sums)

    def predict(self, price_change: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Aim straight at the optimum.

        Returns the longest steps; how the gap changes with the primal step, the dual step and
        their product; and for the corrected step, the MW at a target gap of 0 and per unit of it.
        """
        x, room = self.x, self._room
        steps = self._plan(price_change, 0.0, 0.0)
        dx, _, dz, dw = self._moves
        self._lower, self._upper = -dx * dz / x, dx * dw / room
        gap_terms = (
            np.vdot(dx, self._z - self._w),
            np.vdot(x, dz) + np.vdot(room, dw),
            np.vdot(dx, dz - dw),
        )
        corrected = self._direction(self._gain + self._lower - self._upper, self._broken)[0]
        centring = self._direction(1 / x - 1 / room, 0.0)[0]
        fed_mw = self._fed_mw(x + corrected), self._fed_mw(centring)
        return steps, np.array(gap_terms), np.array(fed_mw)

    def correct(self, price_change: np.ndarray, target: float) -> np.ndarray:
        """Aim at this gap for each bound, and return the longest steps."""
        lower, upper = self._lower + target / self.x, self._upper + target / self._room
        return self._plan(price_change, lower, upper)

    def _plan(
        self, price_change: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float
    ) -> np.ndarray:
        gain = self._gain + self._offer.feed_mw * price_change + (lower - upper)
        dx, dy = self._direction(gain, self._broken)
        falling, rising = dx / self.x, dx / self._room
        dz, dw = lower - self._z * (1 + falling), upper - self._w * (1 - rising)
        self._moves = dx, dy, dz, dw
        primal = max(-falling.min(), rising.max(), 1e-3)
        return 1 / np.array([primal, max(-(dz / self._z).min(), -(dw / self._w).min(), 1e-3)])

    def _direction(
        self, gain: np.ndarray, broken: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of `x` and `y` that follows `gain` and mends the chains."""
        free = self._give * gain
        dy = (self._inverse @ (broken - self._gathered(free))[..., None])[..., 0]
        return free + self._give * self._spread(dy), dy

    def _gathered(self, x: np.ndarray) -> np.ndarray:
        """The left sides of the chains' equations."""
        level, rise, fall = x[:, : self._chains]
        levels = (self._levels @ level[..., None])[..., 0]
        return levels + self._flows[0] * rise + self._flows[1] * fall

    def _spread(self, y: np.ndarray) -> np.ndarray:
        """The transpose of `_gathered`."""
        spread = np.zeros(self.x.shape)
        spread[LEVEL, : self._chains] = (y[:, None] @ self._levels)[:, 0]
        spread[RISE:, : self._chains] = self._flows * y
        return spread

    def _fed_mw(self, x: np.ndarray) -> np.ndarray:
        return (self._offer.feed_mw * x).sum(axis=(0, 1))
