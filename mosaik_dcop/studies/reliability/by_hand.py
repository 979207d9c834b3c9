"""Manual switching alone: the case beside which a method is shown."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.methods.settings import ControllerSettings
from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.plant import Plant
from mosaik_dcop.plant.settings.recovery import SwitchingSettings
from mosaik_dcop.plant.settings.units import SourceEntry
from mosaik_dcop.protocol import Mode, Observation
from mosaik_dcop.simulation.scenario import Scenario
from mosaik_dcop.topology.graph import Graph


def by_hand(scenario: Scenario, grid: Grid) -> Scenario:
    """No switch is remote, and no source carries an island that it does not carry anyway.

    Where `operate` is not enough, the default method on ideal links stands in for the operator.
    """
    entries = list(scenario.sources)
    for unit, mode in zip(grid.units, grid.model.normal.source_mode, strict=True):
        source = unit.source
        if source.can_form and mode != Mode.FORMING and grid.source_external.any():
            if unit.entry:
                at = next(k for k, entry in enumerate(scenario.sources) if entry is unit.entry)
                entries[at] = unit.entry.model_copy(update={"can_form": False})
            else:
                entries.append(SourceEntry(**{source.table: source.index}, can_form=False))
    switching = scenario.switching or SwitchingSettings()
    changes = {
        "switching": switching.model_copy(update={"remote": ()}),
        "sources": tuple(entries),
        "controller": ControllerSettings(reserve=scenario.controller.reserve),
        "events": tuple(e for e in scenario.events if not (e.agent_down or e.link_down)),
    }
    return scenario.model_copy(update=changes)


def operate(plant: Plant, seen: Observation) -> bool:
    """Wait for the switches, and then close one to each dark part. False if that does not hold."""
    if plant.switchgear.release_times_s():
        return seen.accepted
    model, now, plan = plant.model, seen.conditions, seen.plan
    if now.healthy or plan.load_share.min(initial=1) < 1 or not plant.grid.source_external.any():
        return False
    part, branches = model.parts(model.conducting(plan.switch_closed)), model.branches
    ties = Graph(part.max() + 1, part[branches.from_bus], part[branches.to_bus]).trees(
        np.unique(part[seen.flow.bus_island >= 0]),
        model.conducting(now.switch_forced != 0) & ~now.branch_faulted,
    )
    if not ties.fed:
        return seen.accepted
    closes = np.isin(model.switches.branch, ties.parent_edge[ties.fed])
    plan = replace(plan, switch_closed=plan.switch_closed | closes)
    if holds := plant.observe(plan).accepted:
        plant.apply(plan)
    return holds
