"""The slow power flow, for what the cached matrices cannot express."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.auxiliary import ppException

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.interface import Grid, Injections, Topology
from mosaik_dcop.plant.backends.pandapower.demands import FixedDemand
from mosaik_dcop.plant.backends.pandapower.flow.blocked_taps import BlockedTaps
from mosaik_dcop.plant.backends.pandapower.flow.controllers import read_cells, run_controllers
from mosaik_dcop.plant.backends.pandapower.flow.matrices import last_solution
from mosaik_dcop.plant.backends.pandapower.flow.newton import tolerance_pu
from mosaik_dcop.plant.backends.pandapower.flow.regulators import POSITION_COLUMNS, read_positions
from mosaik_dcop.plant.backends.pandapower.flow.solution import Solved, no_solution
from mosaik_dcop.plant.backends.pandapower.net_state import WorkingNet
from mosaik_dcop.plant.backends.pandapower.options import own_solver, physics
from mosaik_dcop.protocol import Mode

Settled = tuple[Solved, np.ndarray, tuple[tuple[str, int, str, float], ...], bool]
"""The solution, the positions, all else that controllers have set, and whether one hunts."""

_NO_SOLUTION = (ppException, UserWarning, FloatingPointError, np.linalg.LinAlgError)
"""pandapower raises `UserWarning` without a slack, or if machines on a node disagree on voltage."""
_USUAL_TOLERANCE = 1e-8
_INFEED_TABLES = ("sgen", "storage")
_IN_OTHER_RESULTS = {*POSITION_COLUMNS.items(), *product(_INFEED_TABLES, ("p_mw", "q_mvar"))}
_DEVICES = ("svc", "ssc", "vsc", "vsc_stacked")


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the libraries' warnings and logs."""
    disabled_before = logging.root.manager.disable
    logging.disable()  # the CIM converter's loggers have no common parent
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled_before)


class Runpp:
    """`runpp` from one start after another, until one leads to a solution."""

    def __init__(self, normal: pp.pandapowerNet, working: WorkingNet) -> None:
        self._tolerance = tolerance_pu(working.largest_y_mva / normal.sn_mva)
        self._attempts: list[dict[str, Any]] = [{}, {"init": "flat"}]
        if any(len(normal[table]) for table in ("svc", "tcsc", "ssc", "vsc", "vsc_stacked")):
            # With these, `runpp` starts flat, and behind a phase shift finds a false solution.
            self._attempts = [{"init_va_degree": "dc"}, {}]
        if solver := own_solver(normal):
            self._attempts.append(solver)

    def __call__(self, net: pp.pandapowerNet) -> bool:
        """Whether there is a solution. The options that led to it stay in the net."""
        options = physics(net)
        if self._tolerance > _USUAL_TOLERANCE:
            options["tolerance_mva"] = self._tolerance
        for attempt in self._attempts:
            # A run that fails may leave the rows that it added for DC lines and converters.
            tables = {table: net[table].copy() for table in ("gen", "vsc")}
            net["user_pf_options"] = options | attempt
            try:
                with quietly():
                    pp.runpp(net, numba=False, lightsim2grid=False)
            except _NO_SOLUTION:
                net.update(tables)
            except (NotImplementedError, LookupError, ValueError) as error:
                if attempt is self._attempts[0]:
                    cause = f"{type(error).__name__}: {error}"
                    raise InputError(f"grid: pandapower cannot solve it: {cause}") from error
                net.update(tables)
            else:
                return True
        net["user_pf_options"] = options
        return False


class ThroughRunpp:
    def __init__(self, net: pp.pandapowerNet, grid: Grid, blocked_taps: BlockedTaps | None) -> None:
        """Without `blocked_taps`, no controller runs."""
        self._normal, self._grid, self._blocked_taps = net, grid, blocked_taps
        self._working = WorkingNet(net, grid)
        self._runpp = Runpp(net, self._working)

    def solve(self, topology: Topology, injections: Injections, start: np.ndarray) -> Settled:
        if settled := self._solve_all(topology, injections, start):
            return settled
        # pandapower fails as a whole, so find the islands that can be solved together.
        source_island = topology.bus_island[self._grid.source_bus]
        islands = np.unique(topology.bus_island[topology.bus_island >= 0]).tolist()
        islands.sort(key=lambda former: self._grid.units[former].fed_from is not None)
        kept: list[int] = []
        for island in islands:
            if len(kept) + 1 == len(islands):
                break
            runs = np.isin(source_island, [*kept, island])
            part = Topology(
                topology.switch_closed,
                topology.source_mode * runs,
                topology.source_holds_voltage & runs,
                np.where(np.isin(topology.bus_island, [*kept, island]), topology.bus_island, -1),
            )
            if found := self._solve_all(part, injections, start):
                settled, kept = found, [*kept, island]
        return settled or (no_solution(self._grid.model, injections), start, (), False)

    def _solve_all(
        self, topology: Topology, injections: Injections, start: np.ndarray
    ) -> Settled | None:
        working, net = self._working, self._working.net
        working.set_topology(topology)
        working.set_injections(injections)
        if self._blocked_taps is None:
            is_solved = self._runpp(net)
            return (self._read(net, topology, injections), start, (), False) if is_solved else None
        *taps, steps = np.split(start, np.cumsum([len(net.trafo), len(net.trafo3w)]))
        for (table, column), values in zip(POSITION_COLUMNS.items(), [*taps, steps], strict=True):
            net[table][column] = values.copy()
        net = copy.copy(net)
        for table in _INFEED_TABLES:  # a controller reads and writes their power before scaling
            rows = net[table]
            scaling = self._normal[table].scaling.reindex(rows.index).replace(0, 1).fillna(1)
            unscaled = rows[["p_mw", "q_mvar"]].div(scaling, axis=0)
            net[table] = rows.assign(**unscaled, scaling=scaling)
        given = read_cells(net)
        with quietly():
            net, cells, hunts, _ = run_controllers(net, self._blocked_taps(topology), self._runpp)
        if cells is None:
            return None
        changes = tuple(
            (table, int(net[table].index[row]), column, float(values[row]))
            for (table, column), values in cells.items()
            if (table, column) in given and (table, column) not in _IN_OTHER_RESULTS
            for row in np.flatnonzero((values != given[table, column]) & ~np.isnan(values))
        )
        positions = np.where(np.isnan(found := read_positions(net)), start, found)
        return self._read(net, topology, injections), positions, changes, hunts

    def _read(self, net: pp.pandapowerNet, topology: Topology, given: Injections) -> Solved:
        model, working = self._grid.model, self._working
        actual = replace(
            given,
            load_mva=0.0 - _made_mva(net, model.loads.table, model.loads.index),
            infeed_mva=_made_mva(net, model.infeeds.table, model.infeeds.index),
            source_mva=np.array(
                [
                    _made_mva(net, *zip(*rows, strict=True)).sum()
                    for rows in working.rows_of_sources()
                ]
            )
            * (topology.source_mode != Mode.OFF),
        )
        fixed = FixedDemand(net, len(model.buses))
        device_mva = fixed.constant_mva + self._device_mva(net)
        layout, voltage, ends_mva = last_solution(net, model.buses, model.branches)
        impedance_mva, dc_line_mw = (
            fixed.impedance_mva(fixed.normal_step),
            np.zeros(len(model.buses)),
        )
        for end in ("from", "to") if len(net.dcline) else ():
            at = net.bus.index.get_indexer(net.dcline[f"{end}_bus"])
            np.add.at(dc_line_mw, at, _result_mva(net, "dcline", net.dcline.index, f"_{end}").real)
        solved = Solved(layout, voltage, ends_mva, actual, device_mva, impedance_mva, dc_line_mw)
        return self._with_series_capacitors(net, solved) if len(net.tcsc) else solved

    def _device_mva(self, net: pp.pandapowerNet) -> np.ndarray:
        """What FACTS devices, and the converters that are no sources, draw at each bus."""
        model = self._grid.model
        device_mva = np.zeros(len(model.buses), complex)
        for table in (each for each in _DEVICES if len(net[each])):
            sources = [source.index for source in model.sources if source.table == table]
            rows = net[table].drop(sources, errors="ignore")
            at = net.bus.index.get_indexer(rows.bus)
            np.add.at(device_mva, at, _result_mva(net, table, rows.index))
        return device_mva

    def _with_series_capacitors(self, net: pp.pandapowerNet, solved: Solved) -> Solved:
        """pandapower keeps a TCSC apart from its branches."""
        layout, branches = solved.layout, self._grid.model.branches
        ours = np.flatnonzero(np.array(branches.table, object) == "tcsc")
        nodes = layout.bus_node[[branches.from_bus[ours], branches.to_bus[ours]]]
        ends_mva = np.array([_result_mva(net, "tcsc", net.tcsc.index, e) for e in ("_from", "_to")])
        is_live, branch_row = (nodes >= 0).all(axis=0), layout.branch_row.copy()
        branch_row[ours[is_live]] = solved.ends_mva.shape[1] + np.arange(is_live.sum())
        branch_nodes = np.c_[layout.branch_nodes, nodes[:, is_live]]
        return replace(
            solved,
            layout=replace(layout, branch_row=branch_row, branch_nodes=branch_nodes),
            ends_mva=np.c_[solved.ends_mva, ends_mva[:, is_live]],
        )


def _result_mva(net: pp.pandapowerNet, table: str, indices: Any, end: str = "") -> np.ndarray:
    results = net[f"res_{table}"].reindex(indices, columns=[f"p{end}_mw", f"q{end}_mvar"])
    return np.nan_to_num(results.to_numpy(float)) @ np.array([1, 1j])


def _made_mva(net: pp.pandapowerNet, tables: Any, indices: Any) -> np.ndarray:
    """The results of these rows, with generation positive."""
    made_mva, tables = np.zeros(len(tables), complex), np.array(tables, object)
    for table in set(tables):
        sign, ours = 1 if table in ("ext_grid", "gen", "sgen") else -1, tables == table
        made_mva[ours] = sign * _result_mva(net, table, np.asarray(indices)[ours])
    return made_mva
