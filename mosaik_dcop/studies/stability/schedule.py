"""What the agents send when every forecast comes true: the stability test's schedule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.controller.controller import Controller
from mosaik_dcop.methods.dispatch.loop.settings import DispatchSettings
from mosaik_dcop.plant.frequency.islands import StepDynamics
from mosaik_dcop.plant.plant import Plant
from mosaik_dcop.simulation.loop import decide
from mosaik_dcop.simulation.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Scheduled:
    """One step of the schedule."""

    dynamics: StepDynamics
    is_new_plan: bool
    load_scale: float
    """The product of the `scale_load` events so far."""
    trips: tuple[str, ...] = ()
    """What protection had to do although no load was perturbed."""


class Schedule:
    """The scenario's own controller, with dispatch in every live island."""

    def __init__(self, scenario: Scenario, plant: Plant, demand_response: bool) -> None:
        self._scenario, self.plant, self.demand_response = scenario, plant, demand_response
        self.options = scenario.controller.dispatch or DispatchSettings()
        self.redispatch_settings = scenario.controller.model_copy(
            update={"method": "none", "dispatch": self._options(demand_response)}
        )
        """Beside no method of its own, dispatch takes the plan that it is shown as given."""
        self.steps, self.step_s = scenario.steps, scenario.step
        self.steps_per_interval = round(self.options.interval_s(self.step_s) / self.step_s)
        (conditions,) = plant.forecast([0.0])
        at_rest = StepDynamics(*plant.operation.settle(plant.model.normal, conditions), conditions)
        self.start = Scheduled(at_rest, True, 1.0)
        """The undamaged grid before the first step."""

    def __iter__(self) -> Iterator[Scheduled]:
        plant = self.plant
        controller = self._controller(demand_response=False)  # the paper begins at full load
        plant.begin_step(0.0)
        for step in range(self.steps):
            if self.demand_response and step == self.steps_per_interval:
                controller = self._controller(demand_response=True)
            is_new_plan, trips = self._decide(controller), self._trips()
            scales = [each.value or 0.0 for each in plant.timeline.active if each.kind == "scale"]
            plant.begin_step((step + 1) * self.step_s)
            assert plant.frequency.before is not None
            yield Scheduled(plant.frequency.before, is_new_plan, math.prod(scales), trips)

    def _options(self, demand_response: bool) -> DispatchSettings:
        return self.options.model_copy(update={"demand_response": demand_response})

    def _controller(self, demand_response: bool) -> Controller:
        settings = self._scenario.controller
        changes = {
            "method": "dispatch" if settings.method == "none" else settings.method,
            "dispatch": self._options(demand_response),
        }
        return Controller(
            self.plant.model, settings.model_copy(update=changes), self._scenario.seed
        )

    def _decide(self, controller: Controller) -> bool:
        """One step's rounds, and whether they end in a new plan."""
        command = decide(self.plant, controller, self.plant.observe())
        return command is not None and command.plan is not None

    def _trips(self) -> tuple[str, ...]:
        """The step's trips in words, if they took a load or a source out of the plan."""
        planned, state = self.plant.observe().plan, self.plant.state()
        left = state.observation.plan
        if np.array_equal(planned.load_share, left.load_share) and np.array_equal(
            planned.source_mode, left.source_mode
        ):
            return ()
        return tuple(each.text for each in state.events if each.kind == "trip")
