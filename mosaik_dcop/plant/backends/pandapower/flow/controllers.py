"""Run pandapower's own controller objects on a net of which a part may be dark."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp
from pandapower import control

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.pandapower.coverage import MODELLED
from mosaik_dcop.plant.backends.pandapower.flow.regulators import CONTROL_PASSES, active_controllers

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


def run_controllers(net: pp.pandapowerNet, solve: Callable[[], bool]) -> tuple[Cells, bool] | None:
    """As `run_control`. Gives the cells as they were solved, and whether a controller hunts.

    None if `solve` fails. Controllers that can change nothing, as in the dark, count as content.
    """
    rows, hunts = active_controllers(net).sort_values("order", kind="stable"), False
    for each in rows.object:
        vars(each).pop("p_series_mw", None)  # left by a time series; it would replace our profile
        _call(each, "initialize_control", net)
    if not solve():
        return None
    cells = read_cells(net)
    for level in sorted({level for levels in rows.level for level in np.ravel(levels)}):
        acting = rows.object[[level in np.ravel(levels) for levels in rows.level]]
        for each in acting:
            _call(each, "level_reset", net)
        visits = Counter([_key(cells)])
        for _ in range(CONTROL_PASSES):
            if not sum(_step(each, net) for each in acting):
                break
            before, cells = cells, _without_blanks(net, cells)
            if not solve():
                return None
            # One pass may only set another controller's target, so a second visit is no rest yet.
            visits[_key(cells)] += 1
            if visits[_key(cells)] == 3:
                hunts |= _key(cells) != _key(before)
                break
        else:
            hunts = True
    return cells, hunts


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


def _without_blanks(net: pp.pandapowerNet, before: Cells) -> Cells:
    """Undo what controllers have worked out from the NaN of a dark bus."""
    cells = read_cells(net)
    for (table, column), values in before.items():
        now = cells.setdefault((table, column), values)
        if (is_blank := ~np.isfinite(now) & np.isfinite(values)).any():
            net[table][column] = cells[table, column] = np.where(is_blank, values, now)
    return cells


def _key(cells: Cells) -> bytes:
    return b"".join((values + 0.0).tobytes() for values in cells.values())
