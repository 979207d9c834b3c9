"""Write a recorded step as commands for plain OpenDSS."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mosaik_dcop.plant.backends.opendss.circuit.compilation import MOST_ITERATIONS
from mosaik_dcop.plant.backends.opendss.circuit.units import PowerUnit
from mosaik_dcop.plant.backends.opendss.roles import Roles
from mosaik_dcop.protocol import GridModel

if TYPE_CHECKING:
    import pandas as pd


def commands_for(model: GridModel, roles: Roles, step: Mapping[str, "pd.DataFrame"]) -> str:
    """`step` holds one step of the result tables, by table name."""
    circuit, loads, sources = roles.circuit, step["loads"], step["sources"]
    # An island with no solution is left out, so that the others have one.
    modes = np.where(sources.p_mw.isna(), "off", sources["mode"])
    told = step["set_points"]
    infeed_mva, source_mva = np.split(
        (told.p_mw + 1j * told.q_mvar).to_numpy(), [len(roles.infeeds)]
    )
    used: list[PowerUnit] = []
    states: list[str] = []
    for source, role, mode, mva, vm_pu in zip(
        model.sources, roles.sources, modes, source_mva, sources.vm_set_pu, strict=True
    ):
        if mode == "forming" or source.external:
            used += role.formers
            states += role.forming(mode == "forming", vm_pu)
        if role.follower and (mode == "following" or source.table != "source"):
            used.append(role.follower)
            states.append(role.follower.set_to(mva))
    open_ends = model.open_ends(step["switches"].closed.to_numpy(bool))
    states += roles.switching(open_ends, np.array([bank.open_ends for bank in circuit.banks]))
    positions = step["positions"].position
    states += [each.set_to(pos) for each, pos in zip(circuit.controls, positions, strict=True)]
    load_mva = (loads.demand_mw + 1j * loads.demand_mvar) * loads.served_share
    states += [u.set_to(mva) for u, mva in zip(roles.loads, load_mva, strict=True) if mva != u.mva]
    states += [unit.set_to(mva) for unit, mva in zip(roles.infeeds, infeed_mva, strict=True)]
    # Rounding errors can keep an ungrounded bus from settling any closer than the default.
    tolerance_pu = min(circuit.tolerance_pu, 1e-7 if circuit.is_grounded.all() else 1)
    commands = ["set mode=snapshot", "set controlmode=off", *roles.preparation(used), *states]
    commands += [f"set maxiterations={MOST_ITERATIONS} tolerance={tolerance_pu:g}", "solve"]
    return "\n".join(commands) + "\n"
