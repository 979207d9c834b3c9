"""Run pandapower's own controller objects on a net of which a part may be dark."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
from pandapower import control

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.pandapower.coverage import MODELLED
from mosaik_dcop.plant.backends.pandapower.flow.matrices import TAPPED
from mosaik_dcop.plant.backends.pandapower.flow.regulators import CONTROL_PASSES, active_controllers
from mosaik_dcop.plant.backends.pandapower.net_state import copy_net

_BOUNDED = (control.TrafoController, control.DiscreteShuntController, control.CharacteristicControl)
Cells = dict[tuple[str, str], np.ndarray]
"""By table and column, the numbers and flags that a power flow reads."""


def read_cells(net: pp.pandapowerNet) -> Cells:
    cells: Cells = {}
    for table, columns in MODELLED.items():
        if table != "controller" and len(rows := net.get(table, ())):
            numbers = rows[rows.columns.intersection(columns)].select_dtypes(["number", "bool"])
            values = numbers.to_numpy(float, na_value=np.nan, copy=True).T
            cells |= {(table, column): each for column, each in zip(numbers, values, strict=True)}
    return cells


class Controlled(NamedTuple):
    net: pp.pandapowerNet
    cells: Cells | None
    """As they were last solved; None if the power flow has no solution."""
    hunts: bool
    runaways: list[int]
    """The controllers that were not content at the end, and whose output has no end stop."""


def run_controllers(
    net: pp.pandapowerNet, blocked_taps: np.ndarray, solve: Callable[[pp.pandapowerNet], bool]
) -> Controlled:
    """As `run_control`, on a copy. A controller that winds up is left out.

    That happens where an island's source holds the very quantity that it tries to move.
    """
    first = _run(copy_net(net), blocked_taps, solve)
    if not first.runaways:
        return first
    calmer = copy_net(net)
    calmer.controller.loc[first.runaways, "in_service"] = False
    second = _run(calmer, blocked_taps, solve)
    # One that is in the dark is never content either, but has changed nothing.
    had_acted = not (first.cells and second.cells and _key(first.cells) == _key(second.cells))
    return second._replace(hunts=second.hunts or had_acted)


def _run(
    net: pp.pandapowerNet, blocked_taps: np.ndarray, solve: Callable[[pp.pandapowerNet], bool]
) -> Controlled:
    rows, hunts = active_controllers(net).sort_values("order", kind="stable"), False
    for each in rows.object:
        vars(each).pop("p_series_mw", None)  # left by a time series; it would replace our profile
        _call(each, "initialize_control", net)
    if not solve(net):
        return Controlled(net, None, False, [])
    cells, runaways = read_cells(net), []
    masks = zip(TAPPED, np.split(blocked_taps, [len(net.trafo)]), strict=True)
    blocked = {(table, "tap_pos"): mask for table, mask in masks}
    for level in sorted({level for levels in rows.level for level in np.ravel(levels)}):
        acting = rows.object[[level in np.ravel(levels) for levels in rows.level]]
        for each in acting:
            _call(each, "level_reset", net)
        visits = Counter([_key(cells)])
        for _ in range(CONTROL_PASSES):
            restless = acting[[_step(each, net) for each in acting]]
            unbounded = [k for k, each in restless.items() if not isinstance(each, _BOUNDED)]
            if restless.empty:
                break
            before, cells = cells, _undo_void_moves(net, cells, blocked)
            if not solve(net):
                return Controlled(net, None, False, unbounded)
            # One pass may only set another controller's target, so a second visit is no rest yet.
            visits[_key(cells)] += 1
            if visits[_key(cells)] == 3:
                hunts |= _key(cells) != _key(before)
                break
        else:
            hunts = True
        runaways += unbounded
    return Controlled(net, cells, hunts, runaways)


def _step(each: Any, net: pp.pandapowerNet) -> bool:
    """Let a controller act, unless it is content."""
    results = net.res_bus
    if isinstance(each, control.DERController):  # its curves cannot take a dark bus
        net["res_bus"] = results.fillna({"vm_pu": 1.0})
    if acts := not _call(each, "is_converged", net):
        _call(each, "control_step", net)
    net["res_bus"] = results
    return acts


def _call(each: Any, method: str, net: pp.pandapowerNet) -> Any:
    try:
        return getattr(each, method)(net)
    except Exception as error:  # a user's own class may raise anything
        raise InputError(
            f"grid: controller {each.index} ({type(each).__name__}) fails in {method}: "
            f"{type(error).__name__}: {error}. Correct it, or take it out of service."
        ) from error


def _undo_void_moves(net: pp.pandapowerNet, before: Cells, blocked: Cells) -> Cells:
    """Undo what was worked out from the NaN of a dark bus, and the moves of blocked taps."""
    cells = read_cells(net)
    for (table, column), values in before.items():
        now = cells.setdefault((table, column), values)
        is_void = (~np.isfinite(now) | blocked.get((table, column), False)) & np.isfinite(values)
        if is_void.any():
            cells[table, column] = np.where(is_void, values, now)
            net[table][column] = cells[table, column].copy()
    return cells


def _key(cells: Cells) -> bytes:
    return b"".join((values + 0.0).tobytes() for values in cells.values())
