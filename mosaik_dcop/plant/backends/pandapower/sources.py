"""Read a row of ext_grid, gen, sgen or storage, or a converter, as a source."""

from ast import literal_eval
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_dcop.plant.backends.interface import SourceData
from mosaik_dcop.plant.backends.pandapower.converters import DC_BUS_COLUMNS, DcGrids
from mosaik_dcop.plant.backends.pandapower.elements import names_of
from mosaik_dcop.plant.backends.pandapower.options import option
from mosaik_dcop.protocol import Source

IS_UNIT, HOLDS_VOLTAGE = "is_matpower_unit", "holds_voltage"
"""Our own columns of `sgen`, where pandapower puts a MATPOWER bus's further units."""


def matpower_units(net: pp.pandapowerNet) -> list[tuple[str, int]]:
    rows = np.flatnonzero(net.sgen[IS_UNIT].isin([True])) if IS_UNIT in net.sgen else ()
    return [("sgen", int(row)) for row in rows]


def read_source(net: pp.pandapowerNet, table: str, row: int) -> SourceData:
    """The row's own data. A rating in Mvar or MVA that it lacks is NaN."""
    values, index = net[table].iloc[row], int(net[table].index[row])
    is_converter = table in DC_BUS_COLUMNS
    external = table == "ext_grid" or is_converter
    is_slack = external or bool(values.get("slack", False))
    if table == "storage":  # pandapower counts charging as positive
        size_mw = _first(values, "sn_mva", default=abs(values.p_mw))
        p_max_mw = -_first(values, "min_p_mw", default=0) or size_mw
        p_min_mw = -(_first(values, "max_p_mw", default=0) or size_mw)
        q_min_mvar, q_max_mvar = -_first(values, "max_q_mvar"), -_first(values, "min_q_mvar")
    else:
        unrated_mw = np.inf if is_slack else max(values.p_mw, 0)
        p_max_mw = _first(values, "max_p_mw", "sn_mva", default=unrated_mw)
        p_min_mw = _first(values, "min_p_mw", default=-np.inf if external else 0)
        q_min_mvar, q_max_mvar = _first(values, "min_q_mvar"), _first(values, "max_q_mvar")
    cost, cost_points = _poly_cost(net, table, index), _cost_points(net, table, index)
    source = Source(
        name=names_of(net[table].iloc[[row]])[0] or f"{table} {index}",
        table=table,
        index=index,
        bus=int(net.bus.index.get_loc(values.bus)),
        external=external,
        can_form=True,
        vm_pu=_first(values, "vm_pu", "control_value_ac", default=1.0),
        p_min_mw=p_min_mw,
        p_max_mw=p_max_mw,
        q_min_mvar=q_min_mvar,
        q_max_mvar=q_max_mvar,
        cost=cost or ((0.0, 0.0, 0.0, 0.0, 0.0) if cost_points else None),
        cost_points=cost_points,
        # For an sgen or a store, False is the default, and says nothing.
        controllable=table != "gen" or bool(_first(values, "controllable", default=1)),
    )
    store = {}
    if table == "storage":
        columns = ("max_e_mwh", "min_e_mwh", "soc_percent")
        store = {
            column: float(values[column]) for column in columns if pd.notna(values.get(column))
        }
    return SourceData(
        source,
        None,
        is_slack,
        _first(values, "sn_mva"),
        regulates=table == "gen" or bool(_first(values, HOLDS_VOLTAGE, default=0)),
        slack_weight=_first(values, "slack_weight", default=0)
        * bool(option(net, "distributed_slack")),
        fed_from=DcGrids(net).feeding_buses(table, row) if is_converter else None,
        **store,
    )


def _first(values: pd.Series, *columns: str, default: float = np.nan) -> float:
    return float(next((values[c] for c in columns if pd.notna(values.get(c))), default))


def _poly_cost(
    net: pp.pandapowerNet, table: str, index: int
) -> tuple[float, float, float, float, float] | None:
    rows = net.poly_cost[(net.poly_cost.et == table) & (net.poly_cost.element == index)]
    if rows.empty:
        return None
    c0, c1, c2 = rows[["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]].fillna(0).iloc[0]
    return float(c0), float(-c1 if table == "storage" else c1), float(c2), 0.0, 0.0


def _cost_points(net: pp.pandapowerNet, table: str, index: int) -> tuple[tuple[float, float], ...]:
    """As in `runopp`, the first stretch points at the origin, unless we have noted an offset."""
    rows = net.pwl_cost
    if len(rows):
        rows = rows[(rows.et == table) & (rows.element == index) & (rows.power_type != "q")]
    if rows.empty or (stretches := read_stretches(rows.points.iloc[0])) is None:
        return ()
    start_mw, end_mw, slope = stretches.T
    first = start_mw[0] * slope[0] + _first(rows.iloc[0], "cp0_eur", default=0)
    costs = first + np.r_[0, np.cumsum((end_mw - start_mw) * slope)]
    p_mw = np.r_[start_mw[0], end_mw] * (-1 if table == "storage" else 1)
    return tuple(sorted(zip(p_mw.tolist(), costs.tolist(), strict=True)))


def read_stretches(points: Any) -> np.ndarray | None:
    """The rows [from, to, slope] of a `pwl_cost`, which a workbook has as text; else None."""
    try:
        rows = np.array(literal_eval(points) if isinstance(points, str) else points, float, ndmin=2)
        start_mw, end_mw, _ = rows.T
    except (ValueError, TypeError, SyntaxError):
        return None
    is_a_chain = (start_mw < end_mw).all() and np.allclose(start_mw[1:], end_mw[:-1])
    return rows if is_a_chain and np.isfinite(rows).all() else None
