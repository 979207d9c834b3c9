"""MATPOWER's costs as pandapower's. `from_ppc` misreads padded rows, and drops a curve's offset."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR
from pandapower.pypower.idx_gen import PMAX, PMIN

from mosaik_dcop.errors import InputError, InputWarning

_STRETCHES = 50
"""A polynomial of more than second degree becomes a curve with this many."""


def add_costs(
    net: pp.pandapowerNet, gencost: Any, became: pd.DataFrame, gen: np.ndarray, path: Path
) -> None:
    """`became` has the net's row for each unit, by the unit's position in `gen`."""
    if not np.size(gencost):
        return
    rows = np.array(gencost, float, ndmin=2)
    if len(rows) < len(gen):
        raise InputError(f"{path}: mpc.gencost has {len(rows)} rows for {len(gen)} units.")
    if rows[len(gen) :, COST:].any():
        message = f"{path}: the costs of reactive power in mpc.gencost are left out."
        warnings.warn(message, InputWarning, stacklevel=2)
    polynomials, curves = [], []
    for unit, index, table in became[became.element_type != ""].sort_index().itertuples():
        numbers = _numbers(rows[unit], f"{path}: row {unit + 1} of mpc.gencost")
        if rows[unit, MODEL] == PW_LINEAR:
            p_mw, cost = numbers.reshape(-1, 2).T
        elif not numbers[:-3].any():
            polynomials.append((int(index), table, *np.r_[numbers[::-1], 0, 0, 0][:3]))
            continue
        else:
            low_mw, high_mw = gen[unit, [PMIN, PMAX]]
            p_mw = np.linspace(low_mw, max(high_mw, low_mw + 1), _STRETCHES + 1)
            cost = np.polyval(numbers, p_mw)
        slopes = np.diff(cost) / np.diff(p_mw)
        points = np.c_[p_mw[:-1], p_mw[1:], slopes].tolist()
        curves.append(("p", int(index), table, points, cost[0] - slopes[0] * p_mw[0]))
    if polynomials:
        columns = ["element", "et", "cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]
        table = pd.DataFrame(polynomials, columns=columns)
        net["poly_cost"] = table.reindex(columns=net.poly_cost.columns, fill_value=0.0)
    if curves:
        net["pwl_cost"] = pd.DataFrame(
            curves, columns=["power_type", "element", "et", "points", "cp0_eur"]
        )


def _numbers(row: np.ndarray, where: str) -> np.ndarray:
    """A row's coefficients, or its pairs of output and cost, without the padding."""
    if len(row) <= NCOST or row[MODEL] not in (PW_LINEAR, POLYNOMIAL):
        raise InputError(f"{where} is neither piecewise linear (1) nor a polynomial (2).")
    count = row[NCOST] * (2 if row[MODEL] == PW_LINEAR else 1)
    if count not in range(len(row) - COST + 1) or not np.isfinite(row[: COST + int(count)]).all():
        raise InputError(f"{where} announces {count:g} numbers, and does not have them.")
    numbers = row[COST : COST + int(count)]
    if row[MODEL] == PW_LINEAR and (count < 4 or (np.diff(numbers[::2]) <= 0).any()):
        raise InputError(f"{where} needs two or more points, with rising outputs.")
    return numbers
