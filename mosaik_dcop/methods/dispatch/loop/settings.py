"""The scenario keys under `controller.dispatch`."""

import math
from typing import Annotated

from pydantic import Field

from mosaik_dcop.methods.dispatch import solver as dispatch
from mosaik_dcop.readers.times import Duration


class DispatchSettings(dispatch.Options):
    """When and how far ahead to dispatch, and the solver's own options."""

    interval: Annotated[Duration, Field(gt=0)] | None = None
    """The time between dispatches, and the length of a period. Default: the scenario's step."""
    horizon: Annotated[int, Field(ge=1, le=1000)] = 12
    """The periods that are planned. Where no source has a ramp, the first one is enough."""
    discount: Annotated[float, Field(gt=0, le=1)] = 0.99
    """Each period weighs this much less than the one before."""
    step_mw: Annotated[float, Field(gt=0)] | None = None
    """The resolution of set-points. Default: about a thousandth of the island's demand."""
    demand_response: bool = True
    """False serves flexible loads in full, whatever the price."""
    gap: float = Field(1e-3, ge=0)
    """`prices` stops once the schedule is proven to be within this share of the optimum."""
    lost_load_per_mwh: Annotated[float, Field(gt=0, le=1e12)] = 1e6
    """What a flexible load with no `utility` loses by giving way. Keep it above every cost."""

    def interval_s(self, step_s: float) -> float:
        """Dispatch can act only at a step, so its period is a whole number of them."""
        return step_s * max(math.ceil((self.interval or 0) / step_s - 1e-9), 1)
