"""A problem file of `kind: formation`, and the options for solving it."""

from typing import Literal, Self

from pydantic import Field, model_validator

from mosaik_dcop.methods.formation.solver.discovery import Scheme
from mosaik_dcop.methods.formation.solver.feeder import (
    Feeder,
    FeederGenerator,
    FeederLine,
    FeederLoad,
    FeederNode,
    Switch,
)
from mosaik_dcop.methods.problem_file import ProblemFile, check_nodes, refuse_repeats
from mosaik_dcop.readers.validation import Section

SwitchState = Literal["free", "open", "closed"]


class NodeEntry(Section):
    id: str
    """The node's name."""
    p_kw: float = Field(0.0, ge=0)
    """Active demand."""
    q_kvar: float = 0.0
    """Reactive demand, less what capacitors at the node supply."""
    weight: float = Field(1.0, ge=0)
    """What one served kW is worth."""
    switch: SwitchState = "free"
    """The load's switch: free, or stuck open or closed."""
    agent: str | None = Field(None, min_length=1)
    """The local agent that serves it, with all other nodes that name the same. By default an agent
    with the node's name."""


class GeneratorEntry(Section):
    node: str
    """Where the generator stands. It forms one microgrid."""
    p_max_kw: float = Field(ge=0)
    """Active rating."""
    q_max_kvar: float = Field(ge=0)
    """Reactive rating."""


class LineEntry(Section):
    from_: str = Field(alias="from")
    """The node at one end."""
    to: str
    """The node at the other end, whose agent reads the line's switch."""
    r_ohm: float = Field(ge=0)
    """Resistance."""
    x_ohm: float = Field(ge=0)
    """Reactance."""
    switch: SwitchState = "free"
    """Free, open (also for a faulted line) or closed (also for a line with no switch)."""


class Problem(ProblemFile):
    """A feeder that has lost its substation."""

    kind: Literal["formation"] = "formation"
    """Selects this solver."""
    kv: float = Field(gt=0)
    """Rated line-to-line voltage, which every generator holds."""
    voltage_tolerance: float = Field(ge=0, lt=1)
    """The largest voltage drop from a generator, per unit."""
    nodes: tuple[NodeEntry, ...] = Field(min_length=1)
    """The nodes, each with its load."""
    generators: tuple[GeneratorEntry, ...]
    """At most one per node."""
    lines: tuple[LineEntry, ...]
    """The lines. The agents' links follow them, whatever the state of their switches."""

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        hosts = {f"generators[{k}].node": each.node for k, each in enumerate(self.generators)}
        check_nodes([node.id for node in self.nodes], ((e.from_, e.to) for e in self.lines), hosts)
        refuse_repeats("generators[{}].node", hosts.values())
        return self

    def agents(self) -> dict[str, str]:
        """The local agent of each node."""
        return {node.id: node.agent or node.id for node in self.nodes}

    def feeder(self) -> Feeder:
        base = 1e3 * self.kv**2
        return Feeder(
            tuple(FeederNode(node.id, 1 - self.voltage_tolerance) for node in self.nodes),
            tuple(
                FeederLoad(
                    node.id, node.p_kw, node.q_kvar, node.weight, Switch[node.switch.upper()]
                )
                for node in self.nodes
            ),
            tuple(
                FeederLine(
                    (e.from_, e.to), e.r_ohm / base, e.x_ohm / base, Switch[e.switch.upper()]
                )
                for e in self.lines
            ),
            tuple(
                FeederGenerator(each.node, each.p_max_kw, each.q_max_kvar)
                for each in self.generators
            ),
        )


class Options(Section):
    algorithm: Scheme = "tree"
    """How the agents discover the state: over a tree, or by one of the paper's two consensuses."""
    gap: float = Field(0.0, ge=0, lt=1)
    """The MILP stops once its plan is proven to be within this share of the optimum."""
    allow_dark: bool = False
    """Let a node stay dark although a generator could reach it, against Eq. 1."""
    tolerance: float | None = Field(None, gt=0, lt=0.5)
    """The paper's ζ: a consensus stops once every estimate is this near its average, in kW, kvar
    or switch codes. By default it stops once rounding gives the exact readings."""
    trace: tuple[str, ...] = ()
    """Readings whose estimate is recorded at each agent in each iteration of a consensus:
    `NODE.p_kw`, `NODE.q_kvar`, `NODE.switch` or `FROM-TO.switch`. A switch is 1 if it is free, 0
    if stuck closed, and −1 if open."""

    @model_validator(mode="after")
    def _has_a_consensus(self) -> Self:
        if self.algorithm == "tree" and (self.tolerance or self.trace):
            key = "tolerance" if self.tolerance else "trace"
            raise ValueError(
                f"{key} needs a consensus: set algorithm to metropolis or optimal-step"
            )
        return self
