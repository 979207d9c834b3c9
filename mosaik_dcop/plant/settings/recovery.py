"""The scenario keys under `switching`, `crews` and `repairs`."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from mosaik_dcop.plant.settings.common import OneOf, Positive, Reference
from mosaik_dcop.plant.settings.events import Fault
from mosaik_dcop.readers.times import Duration
from mosaik_dcop.readers.validation import Section

_USUAL_KM_PER_H = 30.0


class SwitchAt(OneOf):
    choices = ("switch", "line", "trafo")

    switch: Reference | None = None
    """A switch, or "*" for all. A bare index or name in the list means the same."""
    line: Reference | None = None
    """All switches of this line."""
    trafo: Reference | None = None
    """All switches of this transformer."""


class SwitchingSettings(Section):
    manual_time: Annotated[Duration, Field(ge=0)] = 3600.0
    """How long after a fault a switch can move that is not remote-controlled."""
    remote: tuple[SwitchAt, ...] = ()
    """The switches that move at once. A breaker recloses at once only if it is among them."""
    breakers: tuple[SwitchAt, ...] = ()
    """Breakers and fuses, besides the net's switches of type CB, and the lines that an OpenDSS
    fuse, recloser or relay switches."""

    @field_validator(
        "remote",
        "breakers",
        mode="before",
        json_schema_input_type=Reference | list[Reference | SwitchAt],
    )
    @classmethod
    def _name_is_enough(cls, value: Any) -> Any:
        listed = value if isinstance(value, list | tuple) else [value]
        return [{"switch": each} if isinstance(each, int | str) else each for each in listed]


class Crew(Section):
    name: str = Field(coerce_numbers_to_str=True, min_length=1)
    """Its name in the results."""
    depot: Reference | None = None
    """The bus at which it starts. Default: at its first job."""
    speed_km_per_h: Positive | None = None
    """Along the lines. Default: 30 with a `depot`; without one, travel takes no time."""

    @property
    def s_per_km(self) -> float:
        if self.speed_km_per_h is None and self.depot is None:
            return 0.0
        return 3600 / (self.speed_km_per_h or _USUAL_KM_PER_H)


class RepairSettings(Section):
    order: tuple[Fault, ...] = ()
    """These faults are repaired first, in this order. The rest is planned."""
    ties_and_islands: bool | None = None
    """Whether the planned order counts on closing ties and starting standby sources. Default:
    true, but false under the methods `none` and `dispatch`."""
