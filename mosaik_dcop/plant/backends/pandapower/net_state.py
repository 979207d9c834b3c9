"""Write one operating state into a pandapower net.

A source holds a voltage as a gen row and feeds a fixed power as an sgen or storage row, so each
gets the row that it lacks. The power flow and `Results.net_at` both write through this module.
"""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_dcop.plant.backends.interface import Grid, Injections, Topology
from mosaik_dcop.plant.backends.pandapower.converters import DC_BUS_COLUMNS, DcGrids
from mosaik_dcop.plant.backends.pandapower.demands import ZIP_COLUMNS, motor_mva
from mosaik_dcop.plant.backends.pandapower.impedances import raise_tiny_impedances
from mosaik_dcop.plant.backends.pandapower.options import option, physics
from mosaik_dcop.protocol import Mode

Row = tuple[str, int]

_HELD_BY_SLACK_ROW = ("ext_grid", "gen", *DC_BUS_COLUMNS)


def copy_net(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """As `deepcopy` and several times as fast, but with the types and templates shared."""
    copied = copy.copy(net)
    for name, value in net.items():
        if name == "std_types":
            copied[name] = {table: dict(types) for table, types in value.items()}
        elif not isinstance(value, pd.DataFrame):
            copied[name] = copy.deepcopy(value)
        elif not name.startswith("_empty"):
            copied[name] = rows = value.copy()
            if len(rows.index) and "object" in rows:
                rows["object"] = copy.deepcopy(rows["object"].tolist())
    return copied


def leaves_q_limits_to_runpp(net: pp.pandapowerNet) -> bool:
    """The plant enforces Q limits, but not those of DC lines, nor within a controller's passes."""
    is_nested = net.dcline.in_service.any() or (len(net.gen) and net.controller.in_service.any())
    return bool(option(net, "enforce_q_lims") and is_nested)


class WorkingNet:
    """A copy of the net in its normal state, into which states are written."""

    def __init__(self, normal: pp.pandapowerNet, grid: Grid) -> None:
        self.net = net = copy_net(normal)
        self._normal, self._model = normal, grid.model
        self._dc_grids = DcGrids(normal) if len(normal.dcline) or len(normal.bus_dc) else None
        self._add_source_rows(grid)
        for table in ("load", "sgen", "storage", "gen"):
            net[table]["scaling"] = 1.0
        if net.load[ZIP_COLUMNS].isna().any(axis=None):
            net.load[ZIP_COLUMNS] = net.load[ZIP_COLUMNS].astype(float).fillna(0)
        # The powers that are written here have the limits and the distributed slack in them.
        applied = ["distributed_slack", "enforce_p_lims", "enforce_q_lims"]
        if leaves_q_limits_to_runpp(normal):
            applied.pop()
            net.sgen[["min_q_mvar", "max_q_mvar"]] = np.nan
            net.sgen["reactive_capability_curve"] = False
        net["user_pf_options"] = {k: v for k, v in physics(normal).items() if k not in applied}
        self.largest_y_mva = raise_tiny_impedances(net, grid)

    def holding_row(self, source: int, topology: Topology) -> Row:
        """The row through which a source holds its voltage."""
        if topology.source_mode[source] == Mode.FOLLOWING and source in self._following_row:
            return self._following_row[source]
        return self._voltage_row[source]

    def rows_of_sources(self) -> list[list[Row]]:
        return [
            [*filter(None, (row, self._power_row[source], self._following_row.get(source)))]
            for source, row in enumerate(self._voltage_row)
        ]

    def set_topology(self, topology: Topology) -> None:
        net, switches = self.net, self._model.switches
        tables = np.array(switches.table, object)
        for table in set(switches.table):
            column, ours = "closed" if table == "switch" else "in_service", tables == table
            net[table].loc[switches.index[ours], column] = topology.switch_closed[ours]
        for source, rows in enumerate(self.rows_of_sources()):
            mode = topology.source_mode[source]
            in_use = self._row_in_use(source, topology)
            for table, index in (row for row in rows if row[0] not in DC_BUS_COLUMNS):
                net[table].at[index, "in_service"] = (table, index) == in_use
                if table == "gen":
                    net.gen.at[index, "slack"] = bool(mode == Mode.FORMING)
        if option(self._normal, "tdpf"):  # it fails where nothing but slack buses is live
            live = topology.bus_island >= 0
            net.user_pf_options["tdpf"] = bool(
                live.sum() > np.sum(topology.source_mode == Mode.FORMING)
            )
        if self._dc_grids:
            stopped = [
                row
                for source, row in enumerate(self._voltage_row)
                if row[0] in DC_BUS_COLUMNS and topology.source_mode[source] == Mode.OFF
            ]
            self._dc_grids.stop_the_unfed(net, topology.bus_island >= 0, stopped)

    def set_injections(self, injections: Injections) -> None:
        net, infeeds = self.net, self._model.infeeds
        load_mva, drawn_mva = np.split(injections.load_mva, [len(net.load)])
        self._set_power("load", net.load.index, load_mva)
        if len(drawn_mva):
            self._set_motors(drawn_mva)
        tables = np.array(infeeds.table, object)
        for table in set(infeeds.table):
            ours = tables == table
            self._set_power(table, infeeds.index[ours], injections.infeed_mva[ours])
        for source, rows in enumerate(self.rows_of_sources()):
            made_mva = injections.source_mva[source]
            for table, index in rows:
                if table in ("gen", "ext_grid"):
                    net[table].at[index, "vm_pu"] = injections.source_vm_pu[source]
                if table in ("gen", "sgen", "storage"):
                    signed_mva = -made_mva if table == "storage" else made_mva
                    net[table].at[index, "p_mw"] = signed_mva.real
                    if table != "gen":
                        net[table].at[index, "q_mvar"] = signed_mva.imag

    def drop_spare_rows(self, topology: Topology) -> None:
        """Drop the added rows that are not in use. A standby unit that is off keeps its gen."""
        for source, rows in enumerate(self.rows_of_sources()):
            is_standby = self._model.sources[source].table == "source"
            kept = self._row_in_use(source, topology) or (rows[0] if is_standby else None)
            for table, index in rows:
                if (table, index) != kept and index not in self._normal[table].index:
                    self.net[table] = self.net[table].drop(index)

    def _row_in_use(self, source: int, topology: Topology) -> Row | None:
        if topology.source_holds_voltage[source]:
            return self.holding_row(source, topology)
        return None if topology.source_mode[source] == Mode.OFF else self._power_row[source]

    def _add_source_rows(self, grid: Grid) -> None:
        net = self.net
        self._voltage_row: list[Row] = []
        self._power_row: list[Row | None] = []
        self._following_row: dict[int, Row] = {}
        """For an external grid that a distributed slack may give a set-point."""
        for position, source in enumerate(grid.model.sources):
            own, bus = (source.table, source.index), net.bus.index[source.bus]
            if source.table in _HELD_BY_SLACK_ROW:
                self._voltage_row.append(own)
            else:
                limits = {"min_q_mvar": source.q_min_mvar, "max_q_mvar": source.q_max_mvar}
                index = pp.create_gen(net, bus, 0.0, max_p_mw=source.p_max_mw, **limits)
                self._voltage_row.append(("gen", index))
            if source.table in ("sgen", "storage"):
                self._power_row.append(own)
            else:
                self._power_row.append(
                    None if source.external else ("sgen", pp.create_sgen(net, bus, 0.0))
                )
            if source.table == "ext_grid" and option(net, "distributed_slack"):
                # An ext_grid's range of Q is 0 where machines split it, but is never enforced.
                q_mvar = np.nan if leaves_q_limits_to_runpp(net) else 0.0
                limits = {"min_q_mvar": q_mvar, "max_q_mvar": q_mvar}
                self._following_row[position] = "gen", pp.create_gen(net, bus, 0.0, **limits)
        for unit, rows in zip(grid.units, self.rows_of_sources(), strict=True):
            for table, index in rows:
                if index not in self._normal[table].index or (unit.entry and unit.entry.name):
                    net[table].at[index, "name"] = unit.source.name

    def _set_power(self, table: str, indices: np.ndarray, power_mva: np.ndarray) -> None:
        rows = self.net[table]
        signed_mva = -power_mva if table == "storage" else power_mva
        rows.loc[indices, "p_mw"], rows.loc[indices, "q_mvar"] = signed_mva.real, signed_mva.imag
        rows.loc[indices, "in_service"] = self._normal[table].in_service[indices] | (power_mva != 0)

    def _set_motors(self, drawn_mva: np.ndarray) -> None:
        normal, draws = self._normal.motor, drawn_mva != 0
        self.net["motor"] = normal.assign(
            scaling=drawn_mva.real / np.where(draws, motor_mva(normal).real, 1),
            in_service=normal.in_service | draws,
        )
