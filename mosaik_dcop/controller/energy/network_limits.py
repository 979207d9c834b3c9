"""What a method could not deliver of a schedule. The market knows no lines, so it is told."""

from dataclasses import dataclass

import numpy as np

from mosaik_dcop.controller.briefing.calm import served_share
from mosaik_dcop.controller.energy.schedule import EnergySchedule
from mosaik_dcop.controller.rounds import Trial
from mosaik_dcop.protocol import GridModel, Observation

_TRUSTED_S = 7200.0
"""How long the agents go by what the network has refused, before they ask for it again."""
_CURTAILED = 0.02


@dataclass(frozen=True, eq=False)
class NetworkLimits:
    model: GridModel
    until_s: float
    as_switched: np.ndarray
    """Per bus: its pool is its live island, and not all that switching could join."""
    load_most: np.ndarray
    infeed_most_mw: np.ndarray

    @staticmethod
    def none(model: GridModel, can_switch: bool) -> "NetworkLimits":
        as_switched = np.full(len(model.buses), not can_switch)
        most, most_mw = np.ones(len(model.loads)), np.full(len(model.infeeds), np.inf)
        return NetworkLimits(model, np.inf, as_switched, most, most_mw)

    def within(
        self, schedule: EnergySchedule, found: Observation, tried: Trial | None, bars_all: bool
    ) -> "NetworkLimits":
        """These limits, and those of the state that the method has `found`.

        With `bars_all`, not even a load that the method was not asked for may get more. The first
        priority is always asked for again.
        """
        loads, now = self.model.loads, found.conditions
        share = served_share(self.model, found)
        is_ours = schedule.covers[loads.bus] & (now.load_mva.real > 0)
        is_refused = is_ours & (share < schedule.load_share - 1e-6)
        is_first = loads.priority == loads.priority.max(initial=0)
        is_first &= not is_first.all()
        is_urgent = (is_refused & is_first & (share == 0)).any()
        is_refused = (is_ours if bars_all else is_refused) & ~is_first
        kinds = {each.kind for each in tried.seen.objections} if tried else set()
        is_curtailed = found.plan.infeed_share < schedule.infeed_share - _CURTAILED
        is_curtailed &= bool(kinds & {"overvoltage", "overload", "pickup", "backfeed"})
        return NetworkLimits(
            self.model,
            min(self.until_s, now.t_s + (0 if is_urgent else _TRUSTED_S)),
            self.as_switched | schedule.covers,
            np.where(is_refused, share, self.load_most),
            np.where(is_curtailed, found.flow.infeed_mva.real, self.infeed_most_mw),
        )
