"""The last resort when no proposal holds: shed and curtail until no limit is violated."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mosaik_dcop.controller.borders import opened
from mosaik_dcop.controller.method import Proposal
from mosaik_dcop.controller.rounds import Dialogue, Rounds, Trial
from mosaik_dcop.protocol import (
    BRANCH_KINDS,
    DYNAMIC_KINDS,
    VOLTAGE_KINDS,
    WIRING_KINDS,
    Flow,
    GridModel,
    Mode,
    Observation,
    Plan,
    Violation,
    bus_graph,
    source_buses,
)
from mosaik_dcop.topology.phases import PHASE_NAMES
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
    mode, lowest_pu = plan.source_mode.copy(), flow.vm_range_pu()[0]
    can_shed = model.loads.switchable & (seen.conditions.load_forced < 0) & (flow.load_mva.real > 0)
    all_critical = np.ones(len(model.loads))  # the last resort drops whole loads
    treated_on: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(model.buses), bool))
    for violation in seen.objections:
        if violation.kind in ("loop", *WIRING_KINDS, *DYNAMIC_KINDS):
            continue
        drawn_mw, fed_mw = _on_phase(model, flow, violation.phase)
        area, excess_mw = _excess_demand(model, seen, violation, factor)
        treated = treated_on[violation.phase]
        if treated[violation.bus] and treated[area].any():
            continue
        treated |= area
        treated[violation.bus] = True
        sign = 1 if excess_mw > 0 else -1
        # Charging storage goes before any load; a surplus is curtailed.
        infeeds = area[model.infeeds.bus] & (sign * fed_mw < 0)
        infeed_mw = abs(fed_mw[infeeds].sum())
        if infeed_mw > 0:
            infeed_share[infeeds] *= max(1 - abs(excess_mw) / infeed_mw, 0)
        elif sign < 0:
            mode[area[source_buses(model)] & (mode == Mode.FOLLOWING)] = Mode.OFF
        loads = np.flatnonzero(area[model.loads.bus] & can_shed & (drawn_mw > 0))
        # Of equal priorities, those go first that relieve this phase most for what they lose.
        vm_pu, relief = (
            lowest_pu[model.loads.bus[loads]],
            drawn_mw[loads] / flow.load_mva.real[loads],
        )
        loads = loads[np.lexsort((vm_pu, -relief.round(2), model.loads.priority[loads]))]
        left, _ = shed(loads, excess_mw - infeed_mw, load_share, drawn_mw, all_critical)
        load_share[list(left)] = list(left.values())
    changes = {"load_share": load_share, "infeed_share": infeed_share, "source_mode": mode}
    changes["switch_closed"] = _without_miswired(model, seen)
    if all(np.array_equal(new, getattr(plan, key)) for key, new in changes.items()):
        return None
    return replace(plan, **changes)  # type: ignore[arg-type]


def _on_phase(model: GridModel, flow: Flow, phase: str) -> tuple[np.ndarray, np.ndarray]:
    """What each load draws and each infeed makes on one phase; with "", on all."""
    drawn_mw, fed_mw = flow.load_mva.real, flow.infeed_mva.real
    if not (phase and (phases := model.phases)):
        return drawn_mw, fed_mw
    column = PHASE_NAMES.index(phase)
    return (
        drawn_mw * phases.on_feeder_phase(model.loads.bus, phases.load_split)[:, column],
        fed_mw * phases.on_feeder_phase(model.infeeds.bus, phases.infeed_split)[:, column],
    )


def _without_miswired(model: GridModel, seen: Observation) -> np.ndarray:
    """The switches, with the one opened that feeds a bus with no ground or too few phases."""
    closed, flow = seen.plan.switch_closed, seen.flow
    if not (buses := [each.bus for each in seen.objections if each.kind in WIRING_KINDS]):
        return closed
    assert model.phases and flow.phase_vm_pu is not None
    is_wrong = (model.phases.at_bus & np.isnan(flow.phase_vm_pu)).any(axis=1)
    is_wrong[list(flow.ungrounded)] = True
    formers = source_buses(model)[seen.plan.source_mode == Mode.FORMING]
    trees, forced = (
        bus_graph(model).trees(formers, model.conducting(closed)),
        seen.conditions.switch_forced,
    )
    can_open, feeds = np.isin(trees.parent_edge, model.switches.branch[forced < 0]), []
    for path in map(trees.path_up, buses):
        highest = max((k for k, bus in enumerate(path) if is_wrong[bus]), default=len(path))
        feeds += [trees.parent_edge[bus] for bus in path[highest:] if can_open[bus]][:1]
    return opened(model, seen.plan, forced, np.array(feeds, int)).switch_closed


def _excess_demand(
    model: GridModel, seen: Observation, violation: Violation, factor: float
) -> tuple[np.ndarray, float]:
    """The buses behind a violation, and by how much their net demand should fall."""
    flow = seen.flow
    former = flow.bus_island[violation.bus]
    area = flow.bus_island == former
    sign, share = 1, 0.25
    if violation.kind in ("source_p", "source_phase"):
        return area, (violation.value - violation.limit) * factor * 1.01
    if violation.kind in BRANCH_KINDS:
        branch, conducting = violation.position, model.conducting(seen.plan.switch_closed)
        conducting[branch] = False
        part = model.parts(conducting)
        beyond = area & (part != part[model.sources[former].bus])
        carried_mva = flow.branch_from_mva[branch]
        if violation.phase and flow.phase_current_pu is not None:
            carried_mva = np.sign(carried_mva.real) * abs(flow.phase_current_pu[branch, 0]).max()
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
        area &= sign * (flow.vm_range_pu()[sign < 0] - violation.limit) < 0.002 * (factor**2 - 1)
    elif violation.kind in ("source_q", "unbalance"):
        share = 1 - violation.limit / violation.value
    drawn_mw, fed_mw = _on_phase(model, flow, violation.phase)
    power_mw = drawn_mw[area[model.loads.bus]] if sign > 0 else fed_mw[area[model.infeeds.bus]]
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
