"""A problem file of `kind: partitioning`, and the options for solving it."""

from typing import Literal, Self

from networkx.utils import UnionFind
from pydantic import Field, model_validator

from mosaik_dcop.methods.problem_file import ProblemFile, check_nodes, refuse_repeats
from mosaik_dcop.readers.validation import Section


class VertexEntry(Section):
    id: str
    """The node's name."""
    p_kw: float = 0.0
    """Active demand, which is served whole or not at all. Negative for PV or wind."""
    q_kvar: float = 0.0
    """Reactive demand."""
    weight: float = Field(1.0, ge=0)
    """What one served kW is worth."""
    faulted: bool = False
    """It stays dark, with all that no switch parts from it."""


class SupplyEntry(Section):
    node: str
    """Where it stands. Several sources may share an island."""
    p_max_kw: float = Field(gt=0)
    """Active rating."""
    q_max_kvar: float = Field(ge=0)
    """Reactive rating, in either direction."""
    running: bool = False
    """Whether it runs in the normal state, as a substation does. Starting or stopping a source
    counts as one operation."""


class SectionEntry(Section):
    from_: str = Field(alias="from")
    """The node at one end."""
    to: str
    """The node at the other end."""
    r_ohm: float = Field(0.0, ge=0)
    """Resistance."""
    x_ohm: float = Field(0.0, ge=0)
    """Reactance."""
    max_a: float | None = Field(None, gt=0)
    """The most current."""
    boost: float = Field(0.0, gt=-0.5, lt=0.5)
    """A regulator on a fixed tap raises the voltage by this share from `from` to `to`. Fed
    backwards, it lowers it."""
    switch: Literal["closed", "open", "none"] = "closed"
    """The normal state of its switch, or `none` if it cannot be opened."""
    faulted: bool = False
    """It stays open. With no switch, both its ends stay dark."""


class Problem(ProblemFile):
    """Split a feeder into radial islands that serve the most weighted load."""

    kind: Literal["partitioning"]
    """Selects this solver."""
    kv: float = Field(gt=0)
    """Rated line-to-line voltage, which one source of each island holds."""
    voltage_tolerance: float = Field(gt=0, lt=0.5)
    """How far a voltage may lie from the rated one, per unit."""
    nodes: tuple[VertexEntry, ...] = Field(min_length=1)
    """The nodes, each with its load."""
    sources: tuple[SupplyEntry, ...]
    """The substation, ties to other feeders, and generators. At most one per node."""
    lines: tuple[SectionEntry, ...]
    """The lines. Every loop needs a switch."""

    @model_validator(mode="after")
    def _is_a_feeder(self) -> Self:
        hosts = {f"sources[{k}].node": each.node for k, each in enumerate(self.sources)}
        check_nodes([node.id for node in self.nodes], ((e.from_, e.to) for e in self.lines), hosts)
        refuse_repeats("sources[{}].node", hosts.values())
        zones = UnionFind()
        for index, line in enumerate(self.lines):
            if line.switch == "none":
                if zones[line.from_] == zones[line.to]:
                    raise ValueError(f"lines[{index}]: closes a loop of lines that have no switch")
                zones.union(line.from_, line.to)
        return self


class Options(Section):
    algorithm: Literal["derived", "no-good"] = "derived"
    """`derived` has the power flow inside the model. `no-good` is the paper's loop."""
    operation_kw: float | None = Field(None, ge=0, le=1e9)
    """The paper's λ: the weighted kW that a plan gives up to save one switching operation. By
    default at most 1 % of the least valuable load."""
    loss_factor: float = Field(1.05, ge=1, le=2)
    """`no-good`: the paper's η. An island's ratings must cover its demand times this."""
    power_factor: float | None = Field(None, gt=0, le=1)
    """`no-good`: the paper's pf. An island's `p_max_kw` must cover its active demand divided by
    this. By default P and Q are balanced apart."""
    iterations: int = Field(25, ge=1)
    """`no-good`: the most rounds."""
    nodes: int = Field(200, ge=1, le=10**9)
    """The branch-and-bound nodes of one solve. When they run out, the best plan so far is taken."""
    time_limit_s: float = Field(60, gt=0)
    """A backstop for one solve. The solution has a note if it strikes."""

    @model_validator(mode="after")
    def _are_all_read(self) -> Self:
        for key in ("loss_factor", "power_factor", "iterations"):
            if key in self.model_fields_set and self.algorithm != "no-good":
                raise ValueError(f"{key} is an option of the algorithm no-good; set that too")
        return self
