"""pandapower's tap and shunt controllers as arrays, with the same steps as `run_control`.

Positions are one array: the taps of the tables in `TAPPED`, and then the shunts' steps.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
from pandapower import control

from mosaik_dcop.plant.backends.interface import Grid, Topology
from mosaik_dcop.plant.backends.pandapower.flow.blocked_taps import BlockedTaps
from mosaik_dcop.plant.backends.pandapower.flow.matrices import TAPPED, winding_admittances
from mosaik_dcop.plant.backends.pandapower.flow.solution import Solved

CONTROL_PASSES = 31  # as in `run_control`
POSITION_COLUMNS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
_NEIGHBOURS = np.arange(-2, 4)
"""The whole positions through which a polynomial gives the admittances of one in between."""
_IS_SAME = np.eye(len(_NEIGHBOURS), dtype=bool)
_LAGRANGE_DIVISORS = np.where(_IS_SAME, 1, _NEIGHBOURS[:, None] - _NEIGHBOURS).prod(axis=1)


def active_controllers(net: pp.pandapowerNet) -> Any:
    """The rows of `net.controller` that act in a power flow. A `ConstControl` acts between two."""
    rows = net.controller
    acts = [type(each) not in (control.ConstControl, control.PQController) for each in rows.object]
    return rows[rows.in_service.to_numpy(bool) & np.array(acts, bool)]


def read_positions(net: pp.pandapowerNet) -> np.ndarray:
    return np.concatenate(
        [net[t][column].to_numpy(float) for t, column in POSITION_COLUMNS.items()]
    )


def position_cells(net: pp.pandapowerNet) -> list[tuple[str, int, str]]:
    return [(t, k, column) for t, column in POSITION_COLUMNS.items() for k in net[t].index.tolist()]


class _Law(NamedTuple):
    """How one tap or shunt moves. `Regulators` has an array in each field."""

    controller: Any
    level: Any
    position: Any
    bus: Any
    low_pu: Any
    high_pu: Any
    """The band in which the controller is content."""
    least: Any
    most: Any
    move: Any
    """The change of position for a voltage above the band; with `set_pu`, per pu above that."""
    set_pu: Any = np.nan
    resets: Any = False


class Regulators:
    def __init__(self, net: pp.pandapowerNet, grid: Grid) -> None:
        self._net, self._grid = net, grid
        self._cells = {cell[:2]: position for position, cell in enumerate(position_cells(net))}
        rows = active_controllers(net)
        # Initialising may write to the controller and to the shunts.
        scratch = copy.copy(net)
        scratch["shunt"] = net.shunt.copy()
        laws = [
            law
            for number, (each, level) in enumerate(zip(rows.object, rows.level, strict=True))
            for law in self._laws_of(scratch, copy.deepcopy(each), number, level)
        ]
        known = [law for law in laws if law]
        self.are_all_known = len({law.position for law in known}) == len(laws)
        """Whether these arrays stand for every active controller of the net."""
        self._laws = _Law(*map(np.array, zip(*known, strict=True))) if known else None
        self._normal = read_positions(net)
        self.blocked_taps = BlockedTaps(grid)
        self._is_ext_grid = np.array([s.table == "ext_grid" for s in grid.model.sources], bool)
        self._at_whole_position = cache(self._winding_admittances)

    def settle(
        self, start: np.ndarray, topology: Topology, solve: Callable[[np.ndarray], Solved]
    ) -> tuple[Solved, np.ndarray, bool]:
        """The solution, its positions, and whether a controller hunts instead of coming to rest."""
        if (laws := self._laws) is None:
            return solve(start), start, False
        positions, hunts, acts = start.copy(), False, self._acting(laws, topology)
        positions[laws.position[laws.resets]] = 0
        solved = solve(positions)
        for level in sorted(set(laws.level.tolist())):
            seen: set[bytes] = set()
            while True:
                vm_pu = np.where(
                    acts & (laws.level == level), abs(solved.bus_voltage()[laws.bus]), np.nan
                )
                moved = _moved(laws, positions, vm_pu)
                if (key := moved.tobytes()) == positions.tobytes():
                    break
                seen.add(positions.tobytes())
                positions, solved = moved, solve(moved)
                if key in seen or len(seen) == CONTROL_PASSES:
                    hunts = True
                    break
        return solved, positions, hunts

    def moved_windings(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The branches whose tap is not where the net has it, and their admittances."""
        windings, taps = self.blocked_taps.windings, self.blocked_taps.tap_of_winding
        tap_pos = positions[taps]
        moved = np.flatnonzero(abs(tap_pos - self._normal[taps]) > 0)
        branch_y = np.empty((4, len(moved)), complex)
        for column, winding in enumerate(moved.tolist()):
            whole, fraction = divmod(float(tap_pos[winding]), 1)
            if fraction:
                weights = np.where(_IS_SAME, 1, fraction - _NEIGHBOURS).prod(axis=1)
                near = [
                    self._at_whole_position(whole + k)[:, winding] for k in _NEIGHBOURS.tolist()
                ]
                branch_y[:, column] = weights / _LAGRANGE_DIVISORS @ near
            else:
                branch_y[:, column] = self._at_whole_position(whole)[:, winding]
        return windings[moved], branch_y

    def _winding_admittances(self, position: float) -> np.ndarray:
        """With every controlled tap at this position. A table of taps has none beyond its range."""
        assert self._laws is not None
        laws, positions = self._laws, self._normal.copy()
        is_tabular = _tabular_taps(self._net)
        positions[laws.position] = np.where(
            np.r_[is_tabular, np.zeros(len(self._net.shunt), bool)][laws.position],
            np.clip(position, laws.least, laws.most),
            position,
        )
        return winding_admittances(self._net, positions[: len(is_tabular)])

    def _acting(self, laws: _Law, topology: Topology) -> np.ndarray:
        is_idle = np.append(self.blocked_taps(topology), np.zeros(len(self._net.shunt.index), bool))
        is_held = np.zeros(len(topology.bus_island), bool)
        is_held[self._grid.source_bus[self._is_ext_grid & topology.source_holds_voltage]] = True
        return ~is_idle[laws.position] & ~is_held[laws.bus]

    def _laws_of(
        self, net: pp.pandapowerNet, each: Any, number: int, level: Any
    ) -> Iterator[_Law | None]:
        """A law for each element that the controller moves; None where no law describes it."""
        if not np.isscalar(level):
            yield None
        elif type(each) is control.DiscreteShuntController:
            yield from self._shunt_law(net, each, number, level)
        elif type(each) in (control.DiscreteTapControl, control.ContinuousTapControl):
            yield from self._tap_laws(net, each, number, level)
        else:
            yield None

    def _shunt_law(
        self, net: pp.pandapowerNet, each: Any, number: int, level: Any
    ) -> Iterator[_Law]:
        if (shunt := net.shunt.loc[each.shunt_index]).in_service:
            bounds = (each.step_min, each.step_max) if each.check_step_bounds else (-np.inf, np.inf)
            yield _Law(
                controller=number,
                level=level,
                position=self._cells["shunt", each.shunt_index],
                bus=net.bus.index.get_loc(each.controlled_bus),
                low_pu=each.vm_set_pu - each.tol,
                high_pu=each.vm_set_pu + each.tol,
                least=bounds[0],
                most=bounds[1],
                move=each.increment * np.sign(shunt.q_mvar),
                resets=bool(each.reset_at_init),
            )

    def _tap_laws(
        self, net: pp.pandapowerNet, each: Any, number: int, level: Any
    ) -> Iterator[_Law | None]:
        each.initialize_control(net)
        move, bounds = each.tap_side_coeff * each.tap_sign, (each.tap_min, each.tap_max)
        if type(each) is control.DiscreteTapControl:
            band, set_pu = (each.vm_lower_pu, each.vm_upper_pu), np.nan
        else:
            set_pu, move = each.vm_set_pu, move * 100 / each.tap_step_percent / each.t_nom
            band = set_pu / (1 + np.asarray(each.tol)), set_pu / (1 - np.asarray(each.tol))
            bounds = bounds if each.check_tap_bounds else (-np.inf, np.inf)
        rows, is_tabular = net[each.element], _tabular_taps(net)
        for index, bus, *law in np.broadcast(
            each.element_index, each.trafobus, *band, *bounds, move, set_pu
        ):
            position = self._cells[each.element, index]
            is_odd = np.isnan([*law[:-1], rows.tap_pos[index]]).any()
            if is_odd or (is_tabular[position] and not np.isnan(law[-1])):
                yield None
            elif rows.in_service[index]:
                yield _Law(number, level, position, net.bus.index.get_loc(bus), *law)


def _tabular_taps(net: pp.pandapowerNet) -> np.ndarray:
    columns = (net[table].reindex(columns=["tap_dependency_table"]) for table in TAPPED)
    return np.concatenate([each.isin([True]).to_numpy(bool).ravel() for each in columns])


def _moved(laws: _Law, positions: np.ndarray, vm_pu: np.ndarray) -> np.ndarray:
    """The positions after one pass. A controller without a voltage to measure stays."""
    side = (vm_pu > laws.high_pu).astype(int) - (vm_pu < laws.low_pu)
    if not side.any():
        return positions
    now = positions[laws.position]
    least, most = np.minimum(laws.least, now), np.maximum(laws.most, now)
    is_blocked = np.where(side * laws.move > 0, now == most, now == least)
    # A controller that is not content with one of its continuous taps moves all of them.
    is_moving = np.bincount(laws.controller, (side != 0) & ~is_blocked)[laws.controller] > 0
    error = np.where(np.isnan(laws.set_pu), side, np.nan_to_num(vm_pu - laws.set_pu) * is_moving)
    moved = positions.copy()
    moved[laws.position] = np.where(
        error == 0, now, (now + error * laws.move).clip(least, most) + 0.0
    )
    return moved
