"""The scenario keys under `events`."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.settings.common import NonNegative, OneOf, Reference
from mosaik_dcop.readers.times import Duration, parse_duration_s, parse_timestamp
from mosaik_dcop.readers.validation import Section


class Fault(OneOf):
    choices = ("line", "trafo", "trafo3w", "bus", "ext_grid", "source")

    line: Reference | None = None
    """A line. Its fault kills its zone."""
    trafo: Reference | None = None
    """A transformer; likewise."""
    trafo3w: Reference | None = None
    """A three-winding transformer; likewise."""
    bus: Reference | None = None
    """A bus; likewise."""
    ext_grid: Reference | None = None
    """An external grid. Its fault leaves its bus sound."""
    source: Reference | None = None
    """A source, by name or by position in `sources`."""


class Stuck(OneOf):
    choices = ("switch", "line", "load")

    switch: Reference | None = None
    """A row of the switch table."""
    line: Reference | None = None
    """All switches of this line."""
    load: Reference | None = None
    """The switch of this load."""
    state: Literal["open", "closed"] | None = None
    """Default: as it is at that moment."""


class AgentAt(Section):
    bus: Reference
    """A bus of the agent's zone."""


class LinkBetween(OneOf):
    choices = ("line", "buses")

    line: Reference | None = None
    """The link along this line."""
    buses: tuple[Reference, Reference] | None = None
    """The link between the agents at these buses."""


def offset_s(moment: float | datetime, start: datetime, key: str) -> float:
    if not isinstance(moment, datetime):
        if moment < 0:
            raise InputError(f"{key}: {moment:g} s is before the start")
        return moment
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=start.tzinfo)
    elif start.tzinfo is None:
        raise InputError(f"{key}: {moment} has a time zone, but start has none")
    if moment < start:
        raise InputError(f"{key}: {moment} is before the start, {start}")
    return (moment - start).total_seconds()


def _write_moment(moment: float | datetime) -> float | str:
    return moment.isoformat() if isinstance(moment, datetime) else moment


def _read_moment(value: Any) -> float | datetime:
    text = str(value).strip()
    if re.fullmatch(r"\d{1,2}:\d\d(:\d\d)?", text):
        raise ValueError(
            f"'{text}' could be a time of day or an offset; "
            "write an offset such as 1h30min, or a date with the time"
        )
    try:
        return parse_duration_s(value)
    except ValueError as no_offset:
        try:
            return parse_timestamp(value)
        except ValueError as no_timestamp:
            # One complaint, about what the writer seems to have meant.
            if re.fullmatch(r"(?i)([\d.,]+ ?(?![ap]m)[^\W\d]+ ?)+", text):
                raise no_offset from None
            if len(re.findall(r"\d+", text)) > 2:
                raise no_timestamp from None
    raise ValueError("write an offset such as 15min, or a timestamp such as 2026-06-01 08:00.")


Moment = Annotated[
    float | datetime,
    PlainValidator(_read_moment, json_schema_input_type=str | float),
    PlainSerializer(_write_moment, when_used="json"),
]


class Event(OneOf):
    choices = ("fault", "scale_load", "stuck", "agent_down", "link_down")

    at: Moment
    """An offset from the start, or a timestamp."""
    fault: Fault | None = None
    """What fails."""
    scale_load: NonNegative | None = None
    """Multiplies all active demand from then on, on top of earlier events."""
    stuck: Stuck | None = None
    """A switch that stops obeying."""
    agent_down: AgentAt | None = None
    """An agent that fails."""
    link_down: LinkBetween | None = None
    """A communication link that fails."""
    repair_after: Annotated[Duration, Field(gt=0)] | None = None
    """When the event is undone. Default: never."""
    repair_takes: Annotated[Duration, Field(gt=0)] | None = None
    """In place of `repair_after`: the fault lasts until one of the `crews` has worked so long."""

    @model_validator(mode="after")
    def _has_one_repair(self) -> Self:
        if self.repair_takes and self.repair_after:
            raise ValueError("give repair_after or repair_takes, not both")
        if self.repair_takes and not self.fault:
            raise ValueError(f"repair_takes is for a fault; give {self.choice[0]} a repair_after")
        return self
