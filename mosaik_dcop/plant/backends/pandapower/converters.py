"""DC lines and converters. pandapower lets them deliver even when nothing feeds them."""

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_dcop.topology.graph import Graph

DC_BUS_COLUMNS = {"vsc": ("bus_dc",), "vsc_stacked": ("bus_dc_plus", "bus_dc_minus")}


def forming_converters(net: pp.pandapowerNet) -> list[tuple[str, int]]:
    """The table and position of each converter that is the slack of its AC side."""
    return [
        (table, row)
        for table in DC_BUS_COLUMNS
        for row in np.flatnonzero(net[table].in_service & _forms(net[table])).tolist()
    ]


class DcGrids:
    """A DC grid is live while a DC source holds its voltage, or a converter on a live AC bus."""

    def __init__(self, normal: pp.pandapowerNet) -> None:
        self._normal = net = normal
        at, lines, stacked = net.bus_dc.index.get_indexer, net.line_dc, net.vsc_stacked
        ends = (
            at(np.r_[lines[one][lines.in_service], stacked[other][stacked.in_service]])
            for one, other in (("from_bus_dc", "bus_dc_plus"), ("to_bus_dc", "bus_dc_minus"))
        )
        self._grid_of_bus = grid = Graph(len(net.bus_dc), *ends).components()
        self._grid = {t: grid[at(net[t][columns[0]])] for t, columns in DC_BUS_COLUMNS.items()}
        self._ac_bus = {table: net.bus.index.get_indexer(net[table].bus) for table in self._grid}
        # A source at 0 pu only grounds a pole.
        sources = net.source_dc[net.source_dc.in_service & (net.source_dc.vm_pu != 0)]
        self._self_fed = grid[at(sources.bus_dc)]
        holds = {
            table: (rows.in_service & (rows.control_mode_dc != "p_mw") & ~_forms(rows)).to_numpy()
            for table in self._grid
            for rows in [net[table]]
        }
        self._feeding_bus, self._fed_grid = (
            np.concatenate([each[table][holds[table]] for table in holds])
            for each in (self._ac_bus, self._grid)
        )

    def feeding_buses(self, table: str, row: int) -> tuple[int, ...] | None:
        """The AC buses of which a converter needs one to be live; None if it needs none."""
        grid = self._grid[table][row]
        return (
            None
            if grid in self._self_fed
            else (*self._feeding_bus[self._fed_grid == grid].tolist(),)
        )

    def stop_the_unfed(
        self, net: pp.pandapowerNet, bus_is_live: np.ndarray, failed: list[tuple[str, int]]
    ) -> None:
        """`failed` has the table and index of converters that are off whatever feeds them."""
        normal = self._normal
        if len(lines := normal.dcline):
            ends = [normal.bus.index.get_indexer(lines[end]) for end in ("from_bus", "to_bus")]
            net.dcline["in_service"] = lines.in_service & bus_is_live[ends].all(axis=0)
        if not len(normal.bus_dc):
            return
        fed = np.r_[self._self_fed, self._fed_grid[bus_is_live[self._feeding_bus]]]
        net.bus_dc["in_service"] = normal.bus_dc.in_service & np.isin(self._grid_of_bus, fed)
        for table, grid in self._grid.items():
            rows = normal[table]
            runs = rows.in_service & bus_is_live[self._ac_bus[table]] & np.isin(grid, fed)
            runs[[index for kind, index in failed if kind == table]] = False
            # For a converter that is out of service, pandapower switches off the wrong bus.
            net[table] = rows[runs].copy()


def _forms(converters: pd.DataFrame) -> pd.Series:
    return converters.control_mode_ac == "slack"
