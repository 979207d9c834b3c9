"""The events that call for a new plan. Each check gives a reason for the log, or None."""

from dataclasses import dataclass

import numpy as np

from mosaik_dcop.protocol import GridModel, Observation

_WORTH_A_NEW_PLAN = 0.05
"""The change, as a share of all demand, after which shed load or curtailed infeed may fit."""


@dataclass(frozen=True)
class Cause:
    """What calls for a new plan in this step."""

    trouble: str | None
    is_new_grid: bool
    method_is_due: bool
    energy_is_due: bool
    dispatch_is_due: bool

    @property
    def reason(self) -> str:
        """For the log; empty if no new plan is needed."""
        due = {
            "the method is due": self.method_is_due,
            "fuel and charge are planned anew": self.energy_is_due,
            "dispatch is due": self.dispatch_is_due,
        }
        return self.trouble or next((text for text, is_due in due.items() if is_due), "")


class Triggers:
    def __init__(self, model: GridModel) -> None:
        self._model = model
        self._revision = 0
        self._outages: tuple[tuple[int, ...], ...] = ()
        self.failed_while_planning: set[tuple[int, ...]] = set()
        self._own_supply = np.array([not source.external for source in model.sources], bool)
        self._shortfall_mw = self._scale_mw = 0.0

    def grid_change(self, seen: Observation) -> str | None:
        """Whether a fault, a switch or a source has changed since the last call."""
        conditions = seen.conditions
        if conditions.revision == self._revision:
            return None
        self._revision = conditions.revision
        usual = "the grid is healthy again" if conditions.healthy else "faults have changed"
        return conditions.revised_for or usual

    def link_change(self, seen: Observation, outages: tuple[tuple[int, ...], ...]) -> str | None:
        """Whether other links or agents are down than at the last call, on a damaged grid.

        Also if one is back that failed while the agents made their last plan.
        """
        changed = outages != self._outages or not self.failed_while_planning <= set(outages)
        self._outages, self.failed_while_planning = outages, set()
        return "communication changed" if changed and not seen.conditions.healthy else None

    def violation_or_headroom(self, seen: Observation, planned: np.ndarray) -> str | None:
        """Whether a limit is violated, or shed load or curtailed infeed may now fit.

        The buses in `planned` get a new plan in every step anyway.
        """
        if objections := [each for each in seen.objections if not planned[each.bus]]:
            return f"violation: {objections[0]}"
        model, plan = self._model, seen.plan
        if (
            plan.load_share.min(initial=1) == plan.infeed_share.min(initial=1) == 1
            and seen.conditions.healthy
        ):
            return None
        dark = (seen.flow.bus_island < 0) & ~seen.conditions.bus_faulted
        unserved = ((plan.load_share < 1) | dark[model.loads.bus]) & (
            seen.conditions.load_mva.real > 0
        )
        unserved &= ~planned[model.loads.bus]
        curtailed = (plan.infeed_share < 1) & ~planned[model.infeeds.bus]
        eased_mw = self._shortfall_mw - self._shortfall(seen)
        if unserved.any() and eased_mw > _WORTH_A_NEW_PLAN * self._scale_mw:
            return "more load may fit"
        if curtailed.any() and -eased_mw > _WORTH_A_NEW_PLAN * self._scale_mw:
            return "more infeed may fit"
        return None

    def decided(self, seen: Observation) -> None:
        self._shortfall_mw = self._shortfall(seen)
        self._scale_mw = max(float(np.abs(seen.conditions.load_mva.real).sum()), 1e-9)

    def _shortfall(self, seen: Observation) -> float:
        conditions = seen.conditions
        supply_mw = conditions.source_p_max_mw[self._own_supply]
        own_mw = conditions.infeed_mva.real.sum() + supply_mw[np.isfinite(supply_mw)].sum()
        return float(conditions.load_mva.real.sum() - own_mw)
