"""The scenario keys under `failures`: what fails how often, for the command `reliability`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from mosaik_dcop.errors import InputWarning
from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.events import Incident, fault_target
from mosaik_dcop.plant.settings.common import NonNegative
from mosaik_dcop.plant.settings.events import Fault, Moment, offset_s
from mosaik_dcop.readers.times import Duration


class FailureRate(Fault):
    per_year: NonNegative | None = None
    """How often the element fails."""
    per_km_year: NonNegative | None = None
    """The same for each kilometre of a line, on top of `per_year`."""
    repair_after: Annotated[Duration, Field(gt=0)]
    """How long it is then out."""
    at: Annotated[tuple[Moment, ...], Field(min_length=1)] = (0.0,)
    """With profiles: the offsets or timestamps at which it may fail, each as likely as the next."""

    @field_validator("at", mode="before", json_schema_input_type=Moment | list[Moment])
    @classmethod
    def _one_is_enough(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    @model_validator(mode="after")
    def _has_a_rate(self) -> Self:
        if self.per_km_year is not None and self.line is None:
            raise ValueError(f"per_km_year is for lines; give a {self.choice[0]} per_year")
        if self.per_year is None and self.per_km_year is None:
            raise ValueError("give per_year" + " or per_km_year" * (self.line is not None))
        return self


@dataclass(frozen=True)
class FailureMode:
    """One way in which one element fails."""

    incident: Incident
    per_year: float
    repair_s: float
    times_s: tuple[float, ...]


def list_failures(
    rates: Sequence[FailureRate], grid: Grid, length_km: np.ndarray
) -> list[FailureMode]:
    """An element that is named is left out of "*". Otherwise its entries add up."""
    km_of = dict(zip(grid.tables["line"].index.tolist(), length_km.tolist(), strict=True))
    found = []
    for number, rate in enumerate(rates):
        (table, reference), key = rate.choice, f"failures[{number}]"
        times_s = tuple(offset_s(at, grid.settings.start, f"{key}.at") for at in rate.at)
        references = _in_service(grid, table) if reference == "*" else [reference]
        if not references:
            warnings.warn(f"{key}: the grid has no {table} in service", InputWarning, stacklevel=2)
        for fault in (Fault(**{table: each}) for each in references):
            incident = Incident(*fault_target(fault, grid.model, key))
            per_year = rate.per_year or 0.0
            if rate.per_km_year:
                per_year += (
                    rate.per_km_year * km_of[grid.model.branches.index[incident.positions[0]]]
                )
            failure = FailureMode(incident, per_year, rate.repair_after, times_s)
            found.append((reference == "*", (incident.kind, incident.positions), failure))
    named = {element for is_any, element, _ in found if not is_any}
    return [f for is_any, element, f in found if f.per_year and not (is_any and element in named)]


def _in_service(grid: Grid, table: str) -> list[int | str]:
    model = grid.model
    if table == "source":
        return [source.name for source in model.sources if source.table != "ext_grid"]
    if table == "ext_grid":
        return [k for k in grid.tables[table].index.tolist() if grid.in_service(table, k)]
    elements = model.buses if table == "bus" else model.branches
    is_ours = (np.array(elements.table, object) == table) & elements.in_service
    return list(dict.fromkeys(elements.index[is_ours].tolist()))
