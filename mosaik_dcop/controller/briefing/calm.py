"""Keep loads from being switched for little gain, or sooner than their least time on or off."""

import numpy as np

from mosaik_dcop.protocol import GridModel, Observation

_WORTH_A_SWAP = 0.05
"""A load takes the place of one that is on only if it is worth this much more."""
_TOLERANCE_S = 1e-6


def served_share(model: GridModel, seen: Observation) -> np.ndarray:
    return seen.plan.load_share * (seen.flow.bus_island[model.loads.bus] >= 0)


class Calm:
    def __init__(self, model: GridModel) -> None:
        self._model, loads = model, model.loads
        self._has_times = bool(loads.min_on_s.any() or loads.min_off_s.any())
        self._is_on = np.ones(len(loads), bool)
        self._free_at_s = np.full(len(loads), -np.inf)

    def note(self, seen: Observation | None) -> None:
        """Take in the state in which the last step was spent."""
        if self._has_times and seen:
            loads, is_on = self._model.loads, served_share(self._model, seen) > 0
            free_at_s = seen.conditions.t_s + np.where(is_on, loads.min_on_s, loads.min_off_s)
            self._free_at_s = np.where(is_on == self._is_on, self._free_at_s, free_at_s)
            self._is_on = is_on

    def held_on(self, seen: Observation) -> np.ndarray:
        return self._is_on & self._is_held(seen)

    def held_off(self, seen: Observation) -> np.ndarray:
        return ~self._is_on & self._is_held(seen) & self._model.loads.switchable

    def has_released(self, seen: Observation, planned: np.ndarray) -> bool:
        """Whether a load's least time has just ended, outside the `planned` buses."""
        if not self._has_times or seen.conditions.healthy:
            return False
        loads, since_s = self._model.loads, seen.conditions.t_s + _TOLERANCE_S - self._free_at_s
        was_held = np.where(self._is_on, loads.min_on_s, loads.min_off_s) > 0
        was_held &= ~planned[loads.bus]
        return bool((was_held & (since_s >= 0) & (since_s < self._model.step_s)).any())

    def will_release(self, seen: Observation | None) -> bool:
        """Whether a load's least time runs on after the step that is spent in this state."""
        if not self._has_times or seen is None or seen.conditions.healthy:
            return False
        is_switched = (served_share(self._model, seen) > 0) != self._is_on
        return bool((is_switched | self._is_held(seen)).any())

    def priority(self, seen: Observation, is_new_grid: bool) -> np.ndarray:
        """The priorities by which to plan. A load that is held on comes just after the first."""
        priority = self._model.loads.priority
        if (held := self.held_on(seen)).any():
            first = priority.max()
            second = priority[priority < first].max(initial=0)
            raised = np.where(priority == first, 2 * first, (first + second) / 2)
            priority = np.where(held, raised, priority)
        is_off = served_share(self._model, seen) == 0
        if is_new_grid or is_off.all() or not is_off.any():
            return priority
        return priority * np.where(is_off, 1 - _WORTH_A_SWAP, 1)

    def _is_held(self, seen: Observation) -> np.ndarray:
        now = seen.conditions
        return (self._free_at_s > now.t_s + _TOLERANCE_S) & (not now.healthy)
