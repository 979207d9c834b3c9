"""The last resort when no proposal holds: shed and curtail until no limit is violated."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.controller.method import Proposal
from mosaik_dcop.controller.rounds import Dialogue, Rounds, Trial
from mosaik_dcop.protocol import (
    BRANCH_KINDS,
    DYNAMIC_KINDS,
    VOLTAGE_KINDS,
    GridModel,
    Mode,
    Observation,
    Plan,
    Violation,
    source_buses,
)
from mosaik_dcop.topology.shedding import shed

SHEDDING_ROUNDS = 12
_GROWTH = 1.6


def make_safe(rounds: Rounds, trial: Trial) -> Dialogue[Trial]:
    """Shed ever more where the violations are; if that fails, switch those islands off."""
    for number in range(SHEDDING_ROUNDS):
        if (
            trial.holds
            or (plan := _with_load_shed(rounds.model, trial.seen, _GROWTH**number)) is None
        ):
            break
        note = "a limit is exceeded, so this sheds load by priority"
        trial = yield from rounds.attempt("fallback", Proposal(plan, note=note))
    if not trial.holds:
        note = "shedding did not help, so this switches the island off"
        trial = yield from rounds.attempt(
            "fallback", Proposal(_with_islands_off(rounds.model, trial.seen), note=note)
        )
    return trial


def _with_load_shed(model: GridModel, seen: Observation, factor: float) -> Plan | None:
    plan, flow = seen.plan, seen.flow
    load_share, infeed_share = plan.load_share.copy(), plan.infeed_share.copy()
    mode = plan.source_mode.copy()
    can_shed = model.loads.switchable & (seen.conditions.load_forced < 0) & (flow.load_mva.real > 0)
    all_critical = np.ones(len(model.loads))  # the last resort drops whole loads
    treated = np.zeros(len(model.buses), bool)
    for violation in seen.objections:
        if violation.kind in ("loop", *DYNAMIC_KINDS):
            continue
        area, excess_mw = _excess_demand(model, seen, violation, factor)
        if treated[violation.bus] and treated[area].any():
            continue
        treated |= area
        treated[violation.bus] = True
        sign = 1 if excess_mw > 0 else -1
        # Charging storage goes before any load; a surplus is curtailed.
        infeeds = area[model.infeeds.bus] & (sign * flow.infeed_mva.real < 0)
        infeed_mw = abs(flow.infeed_mva.real[infeeds].sum())
        if infeed_mw > 0:
            infeed_share[infeeds] *= max(1 - abs(excess_mw) / infeed_mw, 0)
        elif sign < 0:
            mode[area[source_buses(model)] & (mode == Mode.FOLLOWING)] = Mode.OFF
        loads = np.flatnonzero(area[model.loads.bus] & can_shed)
        loads = loads[np.lexsort((flow.vm_pu[model.loads.bus[loads]], model.loads.priority[loads]))]
        left, _ = shed(loads, excess_mw - infeed_mw, load_share, flow.load_mva.real, all_critical)
        load_share[list(left)] = list(left.values())
    changes = {"load_share": load_share, "infeed_share": infeed_share, "source_mode": mode}
    if all(np.array_equal(new, getattr(plan, key)) for key, new in changes.items()):
        return None
    return replace(plan, **changes)  # type: ignore[arg-type]


def _excess_demand(
    model: GridModel, seen: Observation, violation: Violation, factor: float
) -> tuple[np.ndarray, float]:
    """The buses behind a violation, and by how much their net demand should fall."""
    flow = seen.flow
    former = flow.bus_island[violation.bus]
    area = flow.bus_island == former
    sign, share = 1, 0.25
    if violation.kind == "source_p":
        return area, (violation.value - violation.limit) * factor * 1.01
    if violation.kind in BRANCH_KINDS:
        branch, conducting = violation.position, model.conducting(seen.plan.switch_closed)
        conducting[branch] = False
        part = model.parts(conducting)
        beyond = area & (part != part[model.sources[former].bus])
        carried_mva = flow.branch_from_mva[branch]
        if beyond.any():
            area, fed_forwards = beyond, beyond[model.branches.to_bus[branch]]
            sign = 1 if (carried_mva.real > 0) == fed_forwards else -1
        return area, sign * abs(carried_mva) * (
            1 - violation.limit / violation.value
        ) * factor * 1.01
    if violation.kind in VOLTAGE_KINDS:
        sign = 1 if violation.kind == "undervoltage" else -1
        source_pu = seen.conditions.source_vm_pu[former]
        share = abs(violation.value - violation.limit) / max(abs(violation.value - source_pu), 0.01)
        # Start with the buses past the limit, and reach further up the feeder each round.
        area &= sign * (flow.vm_pu - violation.limit) < 0.002 * (factor**2 - 1)
    elif violation.kind == "source_q":
        share = 1 - violation.limit / violation.value
    power_mw = (
        flow.load_mva.real[area[model.loads.bus]]
        if sign > 0
        else flow.infeed_mva.real[area[model.infeeds.bus]]
    )
    return area, sign * max(power_mw.sum() * share * factor, 1e-9)


def _with_islands_off(model: GridModel, seen: Observation) -> Plan:
    """Stop the sources of each island with a violation; on an external grid, open its switches."""
    island = seen.flow.bus_island
    formers = {island[v.bus] for v in seen.objections if v.kind not in DYNAMIC_KINDS}
    troubled = np.isin(island, list(formers))
    fed = np.isin(island, [former for former in formers if model.sources[former].external])
    return replace(
        seen.plan,
        switch_closed=seen.plan.switch_closed
        & ~fed[model.branches.from_bus[model.switches.branch]],
        load_share=seen.plan.load_share * ~fed[model.loads.bus],
        infeed_share=seen.plan.infeed_share * ~fed[model.infeeds.bus],
        source_mode=seen.plan.source_mode * ~troubled[source_buses(model)],
    )
