"""One failure through the loop, at only the moments at which something changes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mosaik_dcop.controller.controller import Controller
from mosaik_dcop.controller.method import Method
from mosaik_dcop.controller.registry import BUILT_IN, method_class
from mosaik_dcop.methods.settings import ControllerSettings
from mosaik_dcop.plant.events import Incident
from mosaik_dcop.plant.plant import Plant
from mosaik_dcop.protocol import Observation
from mosaik_dcop.results.service import connected_loads, count_interruptions
from mosaik_dcop.results.step_rows import demand_and_share
from mosaik_dcop.simulation.failures import FailureMode
from mosaik_dcop.simulation.loop import decide
from mosaik_dcop.simulation.scenario import Scenario
from mosaik_dcop.studies.reliability.by_hand import operate

EFFECTS = ("saifi", "maifi", "saidi_min", "energy_not_served_mwh")
"""What a failure does to a load's average customer, and to its energy."""
_DIGITS = 9


class Outages:
    """Simulates one failure after another, each from the same start."""

    def __init__(self, scenario: Scenario, plant: Plant, is_by_hand: bool) -> None:
        self._scenario, self._plant, self._is_by_hand = scenario, plant, is_by_hand
        self._takes_every_step = _asks_for_steps(scenario.controller)
        self._usual_share: dict[float, np.ndarray] = {}

    def effects(self, failure: FailureMode) -> np.ndarray:
        """[load, effect] each time that it happens."""
        return np.mean([self._effects_at(failure, at_s) for at_s in failure.times_s], axis=0)

    def _effects_at(self, failure: FailureMode, at_s: float) -> np.ndarray:
        usual_share = self._share_without_failure(at_s)
        fault = replace(failure.incident, from_s=at_s, until_s=at_s + failure.repair_s)
        effects, times_s = np.zeros((len(usual_share), len(EFFECTS))), [at_s]
        lost: list[np.ndarray] = []
        for until_s, demand_mw, share in self._spells(fault):
            lacks = (usual_share - share).clip(0).round(_DIGITS)
            effects[:, 3] += demand_mw * lacks * (until_s - times_s[-1]) / 3600
            if lost and np.array_equal(lacks, lost[-1]):
                times_s[-1] = until_s
            else:
                times_s.append(until_s)
                lost.append(lacks)
        # Most loads share their fate with many others.
        fates, fate_of = np.unique([*lost, 0 * usual_share], axis=1, return_inverse=True)
        counts = np.array([count_interruptions(zip(times_s, f, strict=True)) for f in fates.T])
        effects[:, :3] = counts.reshape(-1, 4)[fate_of.ravel(), :3] / (1, 1, 60)
        return effects

    def _spells(self, fault: Incident) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """From the fault on: until when each state lasts, its demand, and the share served."""
        plant, step_s = self._plant, self._scenario.step
        plant.restart(fault)
        controller = Controller(plant.model, self._scenario.controller, self._scenario.seed)
        t_s, last_step_s = fault.from_s, None
        try:
            while True:
                plant.begin_step(t_s, last_step_s)
                found = plant.observe()
                if not (self._is_by_hand and operate(plant, found)):
                    decide(plant, controller, found)
                state, next_s = plant.state(), plant.next_change_s()
                if controller.is_waiting or self._takes_every_step:
                    next_s = min(next_s, t_s + step_s)
                demand_mw, share = self._served(state.observation)
                found_mw, found_share = self._served(found)
                if (blinked := state.blinked_share) is not None:
                    yield t_s, found_mw, np.minimum(share - blinked, found_share)
                # A step has one state, but a plan acts only once its last message has arrived.
                arrives_s = controller.plan_arrives_s
                arrives_s = min(arrives_s, next_s) if t_s < arrives_s < t_s + step_s else t_s
                yield arrives_s, found_mw, found_share
                if t_s >= fault.until_s - 1e-6 and not controller.is_waiting:
                    return
                yield next_s, demand_mw, share
                t_s, last_step_s = next_s, next_s - t_s
        finally:
            controller.close()

    def _share_without_failure(self, at_s: float) -> np.ndarray:
        """A load that is dark anyway is not counted."""
        if at_s not in self._usual_share:
            self._plant.restart()
            self._plant.begin_step(at_s)
            share = self._served(self._plant.state().observation)[1]
            self._usual_share[at_s] = share * connected_loads(self._plant.grid)
        return self._usual_share[at_s]

    def _served(self, seen: Observation) -> tuple[np.ndarray, np.ndarray]:
        demand_mva, share = demand_and_share(self._plant.model, seen)
        return demand_mva.real.clip(0), share


def _asks_for_steps(settings: ControllerSettings) -> bool:
    """Whether a user's method may want to decide although nothing has changed."""
    if settings.own_agents and settings.own_agents.interval:
        return True
    own = None if settings.method in BUILT_IN else method_class(settings.method)
    return getattr(own, "is_due", Method.is_due) is not Method.is_due
