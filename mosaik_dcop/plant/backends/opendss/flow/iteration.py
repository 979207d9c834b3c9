"""Drive the engine's fixed-point iteration one pass at a time, with Anderson acceleration.

The engine stops at 1e-4 pu, too early to judge a limit by. Left to itself it needs three times as
many passes for 1e-6, and never gets there where rounding errors move an ungrounded bus.
"""

import numpy as np

from mosaik_dcop.plant.backends.opendss.engine import Engine

_MEMORY = 6
_ACCELERATED_PASSES, _PLAIN_PASSES = 30, 100
_ENGINE_TOLERANCE_PU = _ROUGH_PU = 1e-4


class Iteration:
    """It is for one numbering of the engine's nodes."""

    def __init__(
        self, engine: Engine, per_volt: np.ndarray, floating: np.ndarray, tolerance_pu: float
    ) -> None:
        """`per_volt` takes each node's voltage to pu, and is 0 for those that do not count.
        `floating` has a row with the three nodes of each ungrounded bus."""
        self._engine, self._per_volt, self._floating = engine, per_volt.repeat(2), floating
        self._tolerance_pu = tolerance_pu
        self._moves, self._changes = np.zeros((2, _MEMORY, 2 * len(per_volt)))
        """From one pass to the next: of its result, and of its residual. They still hold
        for later solves, after a change of load or of a tap."""
        self._products = np.zeros((_MEMORY, _MEMORY))
        self._count, self.error_pu = 0, np.inf

    def start_cold(self) -> None:
        """Have the engine start from its solution with all loads as impedances."""
        self._engine.dss.YMatrix.SolutionInitialized = False
        self._engine.voltages()[:], self._count = 0, 0

    def converge(self, is_rough: bool = False) -> bool:
        """Solve with the controls at rest. If that fails, try as the engine would."""
        self._engine.dss.YMatrix.LoadsNeedUpdating = True
        tolerance_pu = _ROUGH_PU if is_rough else self._tolerance_pu
        with np.errstate(all="ignore"):
            if self._accelerated(tolerance_pu):
                return True
            self.start_cold()
            for _ in range(_PLAIN_PASSES):
                self._pass()
                if not self.error_pu > self._tolerance_pu:
                    break
        return bool(self.error_pu <= _ENGINE_TOLERANCE_PU)

    @property
    def is_close(self) -> bool:
        return self.error_pu <= self._tolerance_pu

    def _accelerated(self, tolerance_pu: float) -> bool:
        if not self._engine.dss.YMatrix.SolutionInitialized:
            self._pass()  # it is another map, and tells nothing of the later ones
        last = None
        for _ in range(_ACCELERATED_PASSES):
            voltage_v, residual_pu = self._pass()
            if last and np.isfinite(self.error_pu):
                self._remember(self._between_phases(voltage_v - last[0]), residual_pu - last[1])
            if not self.error_pu > tolerance_pu:
                return self.error_pu <= tolerance_pu
            last = voltage_v.copy(), residual_pu
            if known := min(self._count, _MEMORY):
                overlap = _products(self._changes[:known], residual_pu)
                weights = np.linalg.lstsq(self._products[:known, :known], overlap, 1e-10)[0]
                voltage_v -= np.einsum("k,kn->n", weights, self._moves[:known])
        return False

    def _remember(self, move_v: np.ndarray, change_pu: np.ndarray) -> None:
        slot, scale = self._count % _MEMORY, 1 / (_products(change_pu, change_pu) ** 0.5 or 1)
        np.multiply(move_v, scale, out=self._moves[slot])
        np.multiply(change_pu, scale, out=self._changes[slot])
        self._products[slot] = self._products[:, slot] = _products(
            self._changes, self._changes[slot]
        )
        self._count += 1

    def _pass(self) -> tuple[np.ndarray, np.ndarray]:
        """The engine's new voltages, and how far they have moved; both as pairs of floats."""
        before_v = self._engine.voltages().view(float).copy()
        self._engine.circuit.Solution.SolveNoControl()
        voltage_v = self._engine.voltages().view(float)
        residual_pu = self._between_phases((voltage_v - before_v) * self._per_volt)
        self.error_pu = float(max(residual_pu.max(), -residual_pu.min()))
        return voltage_v, residual_pu

    def _between_phases(self, change: np.ndarray) -> np.ndarray:
        """Take out what an ungrounded bus's phases have in common. It is rounding noise."""
        if len(self._floating):
            by_node = change.view(complex)
            by_node[self._floating] -= by_node[self._floating].mean(axis=1, keepdims=True)
        return change


def _products(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """`rows @ vector` without BLAS, whose threads would keep another core busy for nothing."""
    return np.einsum("...n,n->...", rows, vector)
