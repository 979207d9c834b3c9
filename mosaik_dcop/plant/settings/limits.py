"""The scenario keys under `limits`."""

from typing import Self

from pydantic import model_validator

from mosaik_dcop.plant.settings.common import OneOf, Positive, Reference
from mosaik_dcop.readers.validation import Section


class EmergencyRating(Section):
    line: Reference
    """The line."""
    i_ka: Positive
    """The current that it may carry while a fault lasts."""


class Pickup(OneOf):
    choices = ("switch", "line")

    switch: Reference | None = None
    """The switch whose protection trips."""
    line: Reference | None = None
    """The line, where every line is its own switch."""
    i_ka: Positive
    """The current at which the protection picks up."""


class Regulator(OneOf):
    choices = ("trafo", "line")

    trafo: Reference | None = None
    """Power must not flow from its low-voltage to its high-voltage side."""
    line: Reference | None = None
    """Power must not flow from its `to_bus` to its `from_bus`."""


class LimitSettings(Section):
    vm_min_pu: Positive = 0.9
    """Lowest voltage. If left out, a bus's own `min_vm_pu` comes before the default."""
    vm_max_pu: Positive = 1.1
    """Highest voltage; likewise `max_vm_pu`."""
    max_loading_percent: Positive = 100.0
    """Highest loading of lines and transformers; likewise their `max_loading_percent`."""
    max_unbalance_percent: Positive | None = None
    """On an OpenDSS feeder: the highest negative-sequence voltage, against the positive."""
    emergency_loading_percent: Positive | None = None
    """Replaces `max_loading_percent` for all lines while a fault lasts."""
    emergency_ratings: tuple[EmergencyRating, ...] = ()
    """The same for single lines."""
    pickups: tuple[Pickup, ...] = ()
    """Currents at which protection would trip."""
    regulators: tuple[Regulator, ...] = ()
    """Voltage regulators, which must not be back-fed."""

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.vm_min_pu >= self.vm_max_pu:
            raise ValueError(f"vm_min_pu {self.vm_min_pu} is not below vm_max_pu {self.vm_max_pu}")
        return self
