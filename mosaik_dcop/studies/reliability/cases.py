"""The two cases that a study sets side by side, and the work that it hands to the workers."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from mosaik_dcop.errors import InputError, InputWarning, MosaikDcopError
from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.protection.zones import Protection
from mosaik_dcop.simulation.failures import FailureMode, list_failures
from mosaik_dcop.simulation.runner import blaming, build_plant, load_grid
from mosaik_dcop.simulation.scenario import Scenario
from mosaik_dcop.studies.reliability.by_hand import by_hand
from mosaik_dcop.studies.reliability.outage import Outages
from mosaik_dcop.studies.sweep.runs import WorkerInputs, as_worker, gather_inputs


@dataclass(frozen=True, eq=False)
class Work:
    inputs: WorkerInputs
    """Its variants are the scenario, and then manual switching unless that is the same."""
    jobs: list[list[FailureMode]]
    """The failures of a job take out the same zone for the same time, so one stands for all."""
    _outages: list[Outages] = field(default_factory=list)


def prepare(scenario: Scenario) -> tuple[Work, Grid]:
    if not scenario.failures:
        raise InputError(
            f"{scenario.label}: reliability needs the key 'failures', as in "
            "failures: [{line: '*', per_km_year: 0.065, repair_after: 5h}]"
        )
    chosen, backend = _with_no_other_faults(scenario), load_grid(scenario)
    chosen = chosen.with_storm_drawn(backend)
    plant = build_plant(chosen, backend)
    grid, profiles = plant.grid, plant.inputs.profiles
    with blaming(scenario):
        failures = list_failures(scenario.failures, grid, backend.exposure().line_length_km)
        if not failures:
            raise InputError("failures: no element has a rate above 0")
    last_s = max(at_s for failure in failures for at_s in failure.times_s)
    if profiles and np.isinf(profiles.repeats_after_s) and last_s > max(profiles.offsets_s[-1], 0):
        message = f"{scenario.label}: a time under failures[].at is after the profiles' last row"
        warnings.warn(message, InputWarning, stacklevel=2)
    manual = by_hand(chosen, grid)
    variants = [chosen] if manual.document() == chosen.document() else [chosen, manual]
    inputs = gather_inputs(variants, {scenario.grid: backend})
    return Work(inputs, _jobs(failures, grid, chosen)), grid


def do_job(work: Work, job: int) -> np.ndarray:
    """[case, load, effect], each time that one of the job's failures happens."""
    inputs, failure = work.inputs, work.jobs[job][0]
    with as_worker() as scratch:
        for variant in range(len(work._outages), len(inputs.variants)):
            scenario = inputs.at_hand(variant, scratch)
            plant = build_plant(scenario, inputs.backends[scenario.grid])
            work._outages.append(Outages(scenario, plant, is_by_hand=variant > 0))
        try:
            effects = [each.effects(failure) for each in work._outages]
        except MosaikDcopError as error:
            kind = InputError if isinstance(error, InputError) else MosaikDcopError
            raise kind(f"the failure of {failure.incident.subject.named}: {error}") from error
    return np.array([effects[0], effects[-1]])


def _with_no_other_faults(scenario: Scenario) -> Scenario:
    """Other events, such as a stuck switch or a dead agent, come in every failure."""
    events = tuple(event for event in scenario.events if not event.fault)
    notes = []
    if scenario.storm or len(events) < len(scenario.events):
        notes.append(
            "reliability takes one failure at a time, and leaves out other faults, storms and crews"
        )
    if scenario.sweep:
        notes.append("reliability leaves out the lists under 'sweep'")
    if not scenario.switching:
        notes.append(
            "with no key 'switching', a fault darkens only its own zone and the agents move every "
            "switch at once. Manual switching beside them has breakers, and takes 1 h"
        )
    for note in notes:
        warnings.warn(f"{scenario.label}: {note}", InputWarning, stacklevel=2)
    left_out = dict.fromkeys(("storm", "crews", "repairs"))
    return scenario.model_copy(update=left_out | {"events": events, "sweep": {}})


def _jobs(failures: list[FailureMode], grid: Grid, scenario: Scenario) -> list[list[FailureMode]]:
    zones, alike = Protection(grid.model), defaultdict(list)
    for number, failure in enumerate(failures):
        damage = zones.assess([failure.incident], grid.model.normal)
        hit = np.r_[damage.bus_faulted, damage.branch_faulted, damage.source_failed]
        link = number if scenario.controller.communication.fault_cuts_link else None
        key = np.flatnonzero(hit).tobytes(), link, failure.repair_s, failure.times_s
        alike[key].append(failure)
    return list(alike.values())
