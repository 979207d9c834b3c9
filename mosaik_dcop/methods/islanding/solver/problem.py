"""An islanding problem file. All powers are whole numbers of one unit."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mosaik_dcop.errors import nearest_name
from mosaik_dcop.methods.problem_file import ProblemFile
from mosaik_dcop.readers.validation import Section

Units = Annotated[int, Field(ge=0, le=10**15)]


class ProblemNode(Section):
    """A node of the network, and an agent."""

    id: str
    """Its name."""
    generation: Units = 0
    """The most that it can generate."""
    load: Units = 0
    """The most that it can consume."""
    critical: Units = 0
    """The least load that is of use. It takes 0, or anything from this to `load`."""

    @model_validator(mode="after")
    def _critical_is_part_of_the_load(self) -> Self:
        if self.critical > self.load:
            raise ValueError(
                f"node '{self.id}': critical {self.critical} is above load {self.load}"
            )
        return self


class Line(Section):
    """A line with a switch."""

    start: str = Field(alias="from")
    """The node that a positive flow leaves."""
    end: str = Field(alias="to")
    """The node that a positive flow enters."""
    capacity: Units
    """The most that it carries in either direction."""


class Problem(ProblemFile):
    """Serve critical load first, then as much load as possible."""

    kind: Literal["islanding"] = "islanding"
    """The kind of problem."""
    critical_weight: float = Field(ge=0)
    """W: what a unit of unserved critical load costs, on top of the 1 that any unit costs."""
    nodes: tuple[ProblemNode, ...] = Field(min_length=1)
    """The nodes."""
    lines: tuple[Line, ...] = ()
    """The lines. They may form loops, and run in parallel."""

    @model_validator(mode="after")
    def _lines_join_known_nodes(self) -> Self:
        ids: dict[str, None] = {}
        for position, bus in enumerate(self.nodes):
            if bus.id in ids:
                raise ValueError(f"nodes.{position}.id: '{bus.id}' appears twice")
            ids[bus.id] = None
        for position, line in enumerate(self.lines):
            for key, end in (("from", line.start), ("to", line.end)):
                if end not in ids:
                    raise ValueError(
                        f"lines.{position}.{key}: no node '{end}'. {nearest_name(end, ids)}"
                    )
            if line.start == line.end:
                raise ValueError(f"lines.{position}: both ends are at node '{line.start}'")
        return self
