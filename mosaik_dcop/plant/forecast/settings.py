"""The scenario keys under `forecast`."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from mosaik_dcop.readers.profiles import ProfileFile
from mosaik_dcop.readers.times import Duration
from mosaik_dcop.readers.validation import Section


class ForecastSettings(Section):
    profiles: ProfileFile | None = None
    """A profile file that the agents believe. It must cover the run. The grid still plays
    `profiles`, and the present step is measured. Default: the truth."""
    infeed_margin: float = Field(0.0, ge=0, le=1)
    """With `ration_energy`: the share by which infeed may fall short of the forecast, with the
    first priority still served to the end."""
    demand_margin: float = Field(0.0, ge=0, le=10)
    """The same for demand that runs over."""
    infeed_error: float = Field(0.0, ge=0, le=1)
    """The standard deviation of a random error on all forecast infeed, as a share of it."""
    demand_error: float = Field(0.0, ge=0, le=1)
    """The same for demand."""
    seed: int | None = Field(None, ge=0)
    """For those errors. Default: the scenario's `seed`, so each run of a sweep has its own."""
    horizon: Annotated[Duration, Field(gt=0)] = 172_800.0
    """With `ration_energy`: how far the agents plan while a repair has no known time."""

    @field_validator("profiles", mode="before", json_schema_input_type=str | ProfileFile | None)
    @classmethod
    def _name_is_enough(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value
