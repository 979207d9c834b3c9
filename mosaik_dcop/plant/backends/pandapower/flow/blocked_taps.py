"""Which tap changers are blocked, since their transformer is open or fed from behind.

Such a tap cannot move the voltage that it measures. pandapower's controller would run it to its
end stop, and drag the other side out of its band.
"""

from functools import lru_cache

import numpy as np

from mosaik_dcop.plant.backends.interface import Grid, Topology
from mosaik_dcop.plant.backends.pandapower.flow.matrices import TAPPED
from mosaik_dcop.protocol import Mode, bus_graph


class BlockedTaps:
    def __init__(self, grid: Grid) -> None:
        self._grid, model = grid, grid.model
        self._is_winding = np.isin(model.branches.table, TAPPED)
        trafos, three = (len(grid.tables[table]) for table in TAPPED)
        self._taps = trafos + three
        self.windings = np.flatnonzero(self._is_winding)
        self.tap_of_winding = np.r_[np.arange(trafos), trafos + np.tile(np.arange(three), 3)]
        forms = model.normal.source_mode == Mode.FORMING
        self._normal = self._directions(model.normal.switch_closed, forms)
        self._known = lru_cache(64)(self._find)

    def __call__(self, topology: Topology) -> np.ndarray:
        """Per tap, in the order of the tables in `TAPPED`."""
        forms = topology.source_mode == Mode.FORMING
        return self._known(topology.switch_closed.tobytes(), forms.tobytes())

    def _find(self, closed: bytes, forms: bytes) -> np.ndarray:
        now = self._directions(np.frombuffer(closed, bool), np.frombuffer(forms, bool))
        is_blocked = np.bincount(self.tap_of_winding, now * self._normal < 0, self._taps) > 0
        # The first windings are those at the high-voltage side.
        return is_blocked | (np.isnan(now) & ~np.isnan(self._normal))[: self._taps]

    def _directions(self, closed: np.ndarray, forms: np.ndarray) -> np.ndarray:
        """Per winding: 1 if it is fed at its from end, −1 at its to end, 0 at both; NaN if open."""
        model, roots = self._grid.model, self._grid.source_bus[forms]
        conducts, windings_above = model.conducting(closed), np.zeros(len(model.buses))
        if len(roots):
            length = np.where(self._is_winding, len(model.buses), 1.0)
            paths = bus_graph(model).shortest_paths(roots, np.where(conducts, length, np.inf))
            windings_above = paths.path_sums(np.append(self._is_winding, 0)[paths.parent_edge])
        rise = windings_above[model.branches.to_bus] - windings_above[model.branches.from_bus]
        return np.where(conducts, np.sign(rise), np.nan)[self.windings]
