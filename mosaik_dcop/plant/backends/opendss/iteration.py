"""Drive the engine's fixed-point iteration one pass at a time, with Anderson acceleration.

The engine stops at 1e-4 pu, too early to judge a limit by. Left to itself it needs three times as
many passes for 1e-6, and never gets there where rounding errors move an ungrounded bus.
"""

import numpy as np

from mosaik_dcop.plant.backends.opendss.engine import Engine

_MEMORY = 6
_ACCELERATED_PASSES, _PLAIN_PASSES = 30, 100
_ENGINE_TOLERANCE_PU = 1e-4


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
        """From one pass to the next: of its result, and of its residual. They hold for later
        solves too, while the engine's matrix stays the same."""
        self._products = np.zeros((_MEMORY, _MEMORY))
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def converge(self) -> bool:
        """Solve with the controls at rest. If that fails, try as the engine would, from no load."""
        matrix = self._engine.dss.YMatrix
        matrix.LoadsNeedUpdating = True
        if matrix.SystemYChanged:
            self.forget()
        with np.errstate(all="ignore"):
            if self._accelerated():
                return True
            self.forget()
            self._engine.voltages()[:] = 0
            for _ in range(_PLAIN_PASSES):
                if not (error_pu := abs(self._pass()[1]).max()) > self._tolerance_pu:
                    break
        return bool(error_pu <= _ENGINE_TOLERANCE_PU)

    def _accelerated(self) -> bool:
        last = None
        for _ in range(_ACCELERATED_PASSES):
            voltage_v, residual_pu = self._pass()
            if not (error_pu := max(residual_pu.max(), -residual_pu.min())) > self._tolerance_pu:
                return bool(error_pu <= self._tolerance_pu)
            if last:
                self._remember(voltage_v - last[0], residual_pu - last[1])
            last = voltage_v.copy(), residual_pu
            if known := min(self._count, _MEMORY):
                products, overlap = (
                    self._products[:known, :known],
                    self._changes[:known] @ residual_pu,
                )
                voltage_v -= np.linalg.lstsq(products, overlap, 1e-10)[0] @ self._moves[:known]
        return False

    def _remember(self, move_v: np.ndarray, change_pu: np.ndarray) -> None:
        slot, size = self._count % _MEMORY, np.sqrt(change_pu @ change_pu) or 1
        if np.isfinite(size):
            np.divide(move_v, size, out=self._moves[slot])
            np.divide(change_pu, size, out=self._changes[slot])
            self._products[slot] = self._products[:, slot] = self._changes @ self._changes[slot]
            self._count += 1

    def _pass(self) -> tuple[np.ndarray, np.ndarray]:
        """The engine's new voltages, and how far they have moved; both as pairs of floats."""
        before_v = self._engine.voltages().view(float).copy()
        self._engine.circuit.Solution.SolveNoControl()
        voltage_v = self._engine.voltages().view(float)
        residual_pu = (voltage_v - before_v) * self._per_volt
        if len(self._floating):
            by_node = residual_pu.view(complex)
            by_node[self._floating] -= by_node[self._floating].mean(axis=1, keepdims=True)
        return voltage_v, residual_pu
