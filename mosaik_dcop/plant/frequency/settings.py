"""The scenario keys for frequency and cold-load pick-up."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from mosaik_dcop.readers.times import Duration
from mosaik_dcop.readers.validation import Section


class Governor(Section):
    t1_s: float = Field(0.1, ge=0)
    """TGOV1: the lag of the valve."""
    t2_s: float = Field(1.0, ge=0)
    """TGOV1: the lead of the turbine."""
    t3_s: float = Field(2.1, ge=0)
    """TGOV1: the lag of the turbine."""

    @model_validator(mode="after")
    def _lead_has_a_lag(self) -> Self:
        if self.t2_s > 0 and self.t3_s == 0:
            raise ValueError(f"t3_s is 0, so t2_s must be 0 too, not {self.t2_s:g}")
        return self


class SheddingStage(Section):
    below_hz: float = Field(gt=0)
    """The frequency at which the stage acts."""
    share: float = Field(gt=0, le=1)
    """The share of the island's load that it sheds, lowest priority first."""
    delay: Annotated[Duration, Field(ge=0)] = 0.1
    """The time that relay and breaker take."""


class Curtailment(Section):
    above_hz: float | None = Field(None, gt=0)
    """Above this, infeeds give less. Default: 100.4 % of nominal."""
    droop: float = Field(0.05, gt=0)
    """The further rise, as a share of nominal, at which they give nothing."""


class FrequencySettings(Section):
    nominal_hz: float | None = Field(None, gt=0)
    """Default: the net's `f_hz`."""
    load_damping: float = Field(1.0, ge=0)
    """The percent by which load falls when frequency falls by one percent."""
    agc: bool = False
    """Secondary control, which brings each island back to nominal."""
    agc_time: Annotated[Duration, Field(gt=0)] = 30.0
    """Its time constant."""
    f_min_hz: float | None = Field(None, gt=0)
    """The lowest nadir that a plan may cause. Default: 98 % of nominal."""
    f_max_hz: float | None = Field(None, gt=0)
    """The highest zenith. Default: 102 % of nominal."""
    max_rocof_hz_per_s: float = Field(2.0, gt=0)
    """The steepest change, up or down."""
    stage_interval: Annotated[Duration, Field(gt=0)] | None = None
    """The time between the stages of a plan, which take half a step at most. Default: 15 s."""
    shedding: tuple[SheddingStage, ...] | None = None
    """Under-frequency load shedding, from the highest frequency down; `[]` for none. Default: five
    stages of 10 %, 0.4 % of nominal apart, below both `f_min_hz` and 98 % of nominal."""
    curtailment: Curtailment = Curtailment()
    """Over-frequency curtailment of infeeds."""
    collapse_below_hz: float | None = Field(None, gt=0)
    """Here all sources of an island trip. Default: 95 % of nominal, or 1 % below the last stage
    and `f_min_hz` if that is lower."""
    collapse_above_hz: float | None = Field(None, gt=0)
    """Likewise. Default: 105 % of nominal, or 1 % above `f_max_hz` if that is higher."""

    @field_validator("shedding")
    @classmethod
    def _stages_descend(
        cls, stages: tuple[SheddingStage, ...] | None
    ) -> tuple[SheddingStage, ...] | None:
        for number, (earlier, later) in enumerate(pairwise(stages or ()), start=1):
            if later.below_hz >= earlier.below_hz:
                raise ValueError(
                    f"the stages are out of order: shedding[{number}].below_hz is "
                    f"{later.below_hz:g}, but must be below the {earlier.below_hz:g} before it"
                )
        if (total := sum(stage.share for stage in stages or ())) > 1 + 1e-9:
            raise ValueError(f"the stages' shares add up to {total:g}, more than all load")
        return stages


class ColdLoad(Section):
    peak: float = Field(2.0, ge=1)
    """After a long outage, a load comes back at this multiple of its demand."""
    build_up: Annotated[Duration, Field(gt=0)] = 1800.0
    """The time constant with which the excess grows while the load is off."""
    decay: Annotated[Duration, Field(gt=0)] = 900.0
    """The time constant with which it fades once the load is served."""
