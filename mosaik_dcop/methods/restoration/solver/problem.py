"""The restoration problem file, and the solver's options."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mosaik_dcop.errors import nearest_name
from mosaik_dcop.methods.problem_file import ProblemFile
from mosaik_dcop.readers.validation import Section

RegionName = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]
CutLineRule = Literal["agreed", "unopposed", "either"]


class FeederSource(Section):
    """The root of one feeder tree."""

    id: str
    """Unique among sources and sinks."""
    capacity: float
    """The most power that it supplies, line losses included."""
    region: RegionName
    """The operator that owns it."""

    @model_validator(mode="after")
    def _is_not_negative(self) -> Self:
        _refuse_negative(f"source '{self.id}'", capacity=self.capacity)
        return self


class Sink(Section):
    """A load that is served in full or not at all. Power can pass through it either way."""

    id: str
    """Unique among sources and sinks."""
    demand: float
    """The power that it draws when served."""
    weight: float
    """What serving it is worth."""
    region: RegionName
    """The operator that owns it."""

    @model_validator(mode="after")
    def _is_not_negative(self) -> Self:
        _refuse_negative(f"sink '{self.id}'", demand=self.demand, weight=self.weight)
        return self


class Line(Section):
    """A line that can be opened or closed."""

    start: str = Field(alias="from")
    """The id of one end."""
    end: str = Field(alias="to")
    """The id of the other end."""
    capacity: float
    """The most power that enters it, in either direction."""

    @model_validator(mode="after")
    def _is_a_line(self) -> Self:
        _refuse_negative(f"line '{self.start}'-'{self.end}'", capacity=self.capacity)
        if self.start == self.end:
            raise ValueError(f"the line joins '{self.start}' to itself")
        return self


class Problem(ProblemFile):
    """Choose feeder trees, one per source, and the sinks to serve, for the greatest weight."""

    kind: Literal["restoration"]
    """Selects this solver."""
    line_loss: float = Field(gt=0)
    """The power lost on each closed line. It is positive, which rules out a loop with no source."""
    sources: tuple[FeederSource, ...]
    """The sources that still work."""
    sinks: tuple[Sink, ...]
    """The loads and junctions."""
    lines: tuple[Line, ...]
    """The lines that still work."""

    @model_validator(mode="after")
    def _ids_match(self) -> Self:
        ids: dict[str, None] = {}
        for name in [each.id for each in self.sources] + [each.id for each in self.sinks]:
            if name in ids:
                raise ValueError(f"the id '{name}' is used twice among sources and sinks")
            ids[name] = None
        for position, line in enumerate(self.lines):
            for key, name in (("from", line.start), ("to", line.end)):
                if name not in ids:
                    raise ValueError(
                        f"lines.{position}.{key}: '{name}' is no source or sink. "
                        f"{nearest_name(name, ids)}"
                    )
        return self


class Options(Section):
    """How to solve a restoration problem."""

    algorithm: Literal["d2adp-plus", "d2adp", "central"] = "d2adp-plus"
    """`d2adp` is the paper's algorithm, and `central` its global MILP on HiGHS."""
    iterations: int = Field(default=100, ge=1)
    """The agents stop after this many iterations."""
    gap: float = Field(default=0.005, ge=0, lt=1)
    """Stop once the plan is proven to be within this share of the bound."""
    patience: int = Field(default=20, ge=1)
    """`d2adp-plus` stops once this many iterations have gained no more than a fifth of `gap`."""
    k: float | None = Field(default=None, gt=0)
    """TBDP rounds weights down to multiples of K. By default `d2adp` takes 0.4, or less if a
    weight is below 1. `d2adp-plus` rounds nothing, and limits the length of its tables."""
    cut_lines: CutLineRule = "either"
    """Which cut lines `d2adp`'s feeder trees may cross: those over which both regions send power
    the same way (`agreed`, the rule in the paper's text), one does and the other does not oppose
    it (`unopposed`), or one does whatever the other says (`either`)."""
    milp_vertices: int | None = Field(default=None, ge=0)
    """A region with more vertices solves its LP relaxation in place of its MILP, which is far
    quicker and still gives a bound. By default 40 for `d2adp-plus`, and no limit for `d2adp`."""
    time_limit_s: float = Field(default=120, gt=0)
    """A backstop for each call of HiGHS. The solution has a note if it strikes."""

    @model_validator(mode="after")
    def _are_read(self) -> Self:
        if "cut_lines" in self.model_fields_set and self.algorithm != "d2adp":
            raise ValueError("cut_lines is an option of the algorithm d2adp; set that too")
        if self.milp_vertices is not None and self.algorithm == "central":
            raise ValueError("milp_vertices has no effect on the algorithm central")
        return self


def _refuse_negative(owner: str, **amounts: float) -> None:
    for key, amount in amounts.items():
        if amount < 0:
            raise ValueError(f"{owner} has a negative {key}, {amount:g}")
