"""Cold-load pick-up: a load that has been off comes back above its usual demand."""

import math
from dataclasses import replace

import numpy as np

from mosaik_dcop.plant.frequency.settings import ColdLoad
from mosaik_dcop.protocol import Conditions, GridModel, Observation

_WARM = 1e-4
"""A load's coldness runs from 0 to 1. Below this, it is rounded to 0."""


class ColdLoads:
    def __init__(self, model: GridModel, settings: ColdLoad) -> None:
        self._model, self._settings = model, settings
        self._coldness = np.zeros(len(model.loads))

    def raise_demand(self, conditions: Conditions, ahead_s: float = 0.0) -> Conditions:
        """Add the pick-up that loads would draw after `ahead_s`, if served from now on."""
        if not self._coldness.any():
            return conditions
        fading = math.exp(-ahead_s / self._settings.decay) * (conditions.load_mva.real > 0)
        factor = 1 + (self._settings.peak - 1) * self._coldness * fading
        return replace(conditions, load_mva=conditions.load_mva * factor, load_cold_factor=factor)

    def advance(self, seen: Observation, steps: float = 1.0) -> None:
        """Advance by so many steps in this state: dark loads cool down, and served ones recover."""
        settings, served, spent_s = self._settings, self._served(seen), self._model.step_s * steps
        warmed = self._coldness * math.exp(-spent_s / settings.decay)
        cooled = 1 - (1 - self._coldness) * math.exp(-spent_s / settings.build_up)
        self._coldness = served * warmed * (warmed > _WARM) + (1 - served) * cooled

    def is_fading(self, seen: Observation) -> bool:
        """Whether a load that is served in this state still draws more than usual."""
        return bool((self._coldness * self._served(seen)).any())

    def _served(self, seen: Observation) -> np.ndarray:
        return seen.plan.load_share * (seen.flow.bus_island[self._model.loads.bus] >= 0)
