"""Random storms: the scenario keys under `storm`, and the faults that a seed draws from them."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from mosaik_dcop.plant.backends.interface import Backend, Exposure
from mosaik_dcop.plant.naming import find_row
from mosaik_dcop.plant.settings.common import Reference, Share
from mosaik_dcop.plant.settings.events import Event, Fault
from mosaik_dcop.plant.settings.grid import GridSettings
from mosaik_dcop.readers.times import Duration
from mosaik_dcop.readers.validation import Section
from mosaik_dcop.simulation.wind import Wind, blow

_STREAM = 0x570
"""Keeps the storm's random numbers apart from others that are drawn from the same seed."""


class RepairTime(Section):
    mean: Annotated[Duration, Field(gt=0)]
    """The mean of a log-normal distribution."""
    std: Duration = 0.0
    """Its standard deviation. Default: every repair takes the mean."""


class LineRisk(Section):
    line: Reference
    """The line."""
    probability: Share
    """The probability that it fails in the storm; 0 for a cable that storms do not reach."""


class StormSettings(Section):
    at: Duration = 0.0
    """When it begins, from the start."""
    lasts: Duration = 0.0
    """Each fault but the wind's comes at a random time within this span. Default: all at once."""
    probability_per_line: Share = 0.0
    """The probability that a line fails, whatever its length."""
    probability_per_km: Share = 0.0
    """The probability that a kilometre of line fails, on top of `probability_per_line`."""
    lines: tuple[LineRisk, ...] = ()
    """Lines with a probability of their own, in place of those two and of the wind."""
    probability_per_ext_grid: Share = 0.0
    """The probability that an external grid is lost."""
    wind: Wind | None = None
    """A wind field that crosses the grid, and reaches it at `at`. It spares cables."""
    repair_after: RepairTime | None = None
    """A duration, or `{mean, std}` for a random one. Default: never."""
    repair_takes: RepairTime | None = None
    """In place of `repair_after`: the same for the work of one of the `crews`."""

    @field_validator(
        "repair_after",
        "repair_takes",
        mode="before",
        json_schema_input_type=Duration | RepairTime | None,
    )
    @classmethod
    def _mean_is_enough(cls, value: Any) -> Any:
        return {"mean": value} if isinstance(value, str | int | float) else value

    @model_validator(mode="after")
    def _can_strike(self) -> Self:
        if not any(
            key in ("lines", "wind") or key.startswith("probability")
            for key in self.model_fields_set
        ):
            raise ValueError(
                "give probability_per_line, probability_per_km, probability_per_ext_grid, lines "
                "or wind"
            )
        if self.repair_after and self.repair_takes:
            raise ValueError("give repair_after or repair_takes, not both")
        return self


def draw_faults(storm: StormSettings, backend: Backend, seed: int) -> list[Event]:
    """The storm's faults, in the order of time.

    Each element has its own random numbers whether it fails or not. With the same seed, a higher
    probability therefore adds faults and changes none.
    """
    exposed = backend.exposure()
    targets = [("line", index) for index in exposed.lines.index.tolist()]
    targets += [("ext_grid", index) for index in exposed.external_grids.index.tolist()]
    probability = np.r_[
        _line_probabilities(storm, exposed),
        storm.probability_per_ext_grid * exposed.external_grid_in_service,
    ]
    random = np.random.default_rng([seed, _STREAM])
    (strikes, when), spread = random.random((2, len(targets))), random.normal(size=len(targets))
    after_s = np.where(strikes < probability, when * storm.lasts, np.inf)
    if storm.wind:
        grid = backend.build(GridSettings(), step_s=1.0)
        blown_s = blow(storm.wind, grid, exposed.line_length_km, random)
        is_exposed = exposed.line_in_use & np.isnan(_own_probabilities(storm, exposed))
        after_s[: len(blown_s)] = np.fmin(
            after_s[: len(blown_s)], np.where(is_exposed, blown_s, np.inf)
        )
    faults = [
        Event(
            at=storm.at + round(after_s[k], 3),
            fault=Fault(**dict([targets[k]])),
            repair_after=_repair_s(storm.repair_after, spread[k]),
            repair_takes=_repair_s(storm.repair_takes, spread[k]),
        )
        for k in np.flatnonzero(np.isfinite(after_s))
    ]
    return sorted(faults, key=lambda event: event.at)


def _line_probabilities(storm: StormSettings, exposed: Exposure) -> np.ndarray:
    survives_its_length = (1 - storm.probability_per_km) ** exposed.line_length_km
    probability = (1 - (1 - storm.probability_per_line) * survives_its_length) * exposed.line_in_use
    own = _own_probabilities(storm, exposed)
    return np.where(np.isnan(own), probability, own)


def _own_probabilities(storm: StormSettings, exposed: Exposure) -> np.ndarray:
    probability = np.full(len(exposed.lines), np.nan)
    for number, risk in enumerate(storm.lines):
        row = find_row(exposed.lines, "line", risk.line, f"storm.lines[{number}].line")
        probability[row] = risk.probability
    return probability


def _repair_s(repair: RepairTime | None, standard_normal: float) -> float | None:
    if repair is None:
        return None
    variance = math.log1p((repair.std / repair.mean) ** 2)
    seconds = repair.mean * math.exp(math.sqrt(variance) * standard_normal - variance / 2)
    return max(round(seconds, 3), 1e-3)
