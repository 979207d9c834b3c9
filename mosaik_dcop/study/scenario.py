"""A scenario: a grid, what happens to it, and who controls it."""

import copy
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, model_validator

from mosaik_dcop.control.settings import ControllerSettings
from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.files.bundled import locate
from mosaik_dcop.files.documents import read_yaml
from mosaik_dcop.files.limits import MAX_STEPS
from mosaik_dcop.files.times import Duration
from mosaik_dcop.files.validation import validate
from mosaik_dcop.grid.settings import GridSettings, offset_s

_LEAST_DEFAULT_DURATION_S = 3600.0


class Scenario(GridSettings):
    grid: str
    """`pandapower:FUNCTION`, `simbench:CODE`, or a path relative to the scenario file."""
    duration: Annotated[Duration, Field(gt=0)] | None = None
    """The end is excluded. Default: 1 h, or until one step after the last event or repair."""
    step: Annotated[Duration, Field(ge=1e-3)] = 900.0
    """The length of a step."""
    seed: Annotated[int, Field(ge=0)] = 0
    """For everything random."""
    controller: ControllerSettings = ControllerSettings()
    """Who decides."""

    _path: Path = PrivateAttr(Path("scenario"))

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        if self.steps > MAX_STEPS:
            raise ValueError(
                f"duration and step give {self.steps:,} steps; the limit is {MAX_STEPS:,}"
            )
        return self

    @property
    def path(self) -> Path:
        """The file that it came from. Paths in the scenario are relative to its folder."""
        return self._path

    @property
    def steps(self) -> int:
        duration_s = self.duration or max(
            [_LEAST_DEFAULT_DURATION_S]
            + [
                at_s + (e.repair_after or 0) + self.step
                for e, at_s in zip(self.events, self.event_offsets_s(), strict=True)
            ]
        )
        return max(math.ceil(duration_s / self.step - 1e-9), 1)

    def event_offsets_s(self) -> list[float]:
        return [
            offset_s(event.at, self.start, f"events.{k}.at") for k, event in enumerate(self.events)
        ]

    def document(self) -> dict[str, Any]:
        """The scenario as plain data, with its defaults filled in."""
        return self.model_dump(mode="json", exclude_none=True, by_alias=True)

    def grid_settings(self) -> GridSettings:
        return GridSettings.model_construct(
            **{key: getattr(self, key) for key in GridSettings.model_fields}
        )


ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load_scenario(scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario: a file, a bundled one's name, or the same keys as a dict.

    `overrides` maps dotted keys to values, as `--set` does.
    """
    if isinstance(scenario, Scenario):
        if not overrides:
            return scenario
        path = scenario.path
        document = scenario.model_dump(mode="json", exclude_unset=True, by_alias=True)
    elif isinstance(scenario, Mapping):
        path, document = Path("scenario"), copy.deepcopy(dict(scenario))
    else:
        path = locate(Path(scenario), ".yaml")
        document = read_yaml(path)
    for key, value in (overrides or {}).items():
        _override(document, key, value)
    checked = validate(Scenario, document, str(path))
    checked._path = path.absolute()
    last_step_s = (checked.steps - 1) * checked.step
    try:
        late = [k for k, at_s in enumerate(checked.event_offsets_s()) if at_s > last_step_s + 1e-6]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if late:
        message = f"{path}: events.{late[0]} comes after the last step and has no effect"
        warnings.warn(
            message + f", like {len(late) - 1} more" * (len(late) > 1), InputWarning, stacklevel=2
        )
    return checked


def _override(document: dict[str, Any], dotted_key: str, value: Any) -> None:
    *parents, last = dotted_key.split(".")
    place: Any = document
    for part in parents:
        key = _key_in(place, part, dotted_key)
        inner = place.get(key) if isinstance(place, dict) else place[key]
        # A copy, since a YAML alias may share this part with another key.
        place[key] = {} if inner is None else copy.copy(inner)
        place = place[key]
    place[_key_in(place, last, dotted_key)] = value


def _key_in(place: Any, part: str, dotted_key: str) -> Any:
    if isinstance(place, dict):
        return part
    if not isinstance(place, list):
        raise InputError(f"cannot set {dotted_key}: {place!r} has no key '{part}'")
    if not part.isdecimal() or int(part) >= len(place):
        raise InputError(
            f"cannot set {dotted_key}: '{part}' is no position in a list of {len(place)}"
        )
    return int(part)
