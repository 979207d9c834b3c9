"""Which loads are too large for their island to pick up."""

import numpy as np

from mosaik_dcop.protocol import GridModel, Observation

_BENEFIT_OF_THE_DOUBT = 1.25
"""Load damping and a mix of machines let an island take more than its sources' steps add up to."""
_ABOUT_AS_LARGE = 0.9
_SETTLING_S = 30.0


class LoadSizes:
    def __init__(self, model: GridModel) -> None:
        self._model = model
        self._refused_mw = np.full(len(model.loads), np.inf)
        self.last_change_s = -np.inf
        """When the grid or the plan last changed."""

    def is_at_rest(self, seen: Observation) -> bool:
        """An island that still swings takes less, which says nothing of a load's size."""
        return seen.conditions.t_s - self.last_change_s >= _SETTLING_S

    def forget(self) -> None:
        self._refused_mw[:] = np.inf

    def refuse(self, seen: Observation, inside: np.ndarray, load: int) -> None:
        """The grid has refused this load alone, so the buses `inside` take none as large.

        A higher priority still gets a try of its own.
        """
        loads = self._model.loads
        ours = inside[loads.bus] & (loads.priority <= loads.priority[load])
        size_mw = _ABOUT_AS_LARGE * self.first_part_mw(seen)[load]
        self._refused_mw[ours] = np.minimum(self._refused_mw[ours], size_mw)

    def first_part_mw(self, seen: Observation) -> np.ndarray:
        """The least change with which each load can come on.

        A load that is of use in part may come in smaller parts still, within one step.
        """
        assert self._model.staging is not None
        least_share = self._model.loads.least_share
        parts = np.where(least_share < 1, self._model.staging.stages, 1)
        return seen.conditions.load_mva.real * least_share / parts

    def too_large(self, seen: Observation, bus_step_mw: np.ndarray) -> np.ndarray:
        """Of the loads that are off. `bus_step_mw` is what each bus's island could take."""
        loads, size_mw = self._model.loads, self.first_part_mw(seen)
        is_off = seen.plan.load_share * (seen.flow.bus_island[loads.bus] >= 0) == 0
        step_mw = _BENEFIT_OF_THE_DOUBT * bus_step_mw[loads.bus]
        is_large = ((size_mw > step_mw) & (step_mw > 0)) | (size_mw >= self._refused_mw)
        return is_off & loads.switchable & is_large
