"""What is to be partitioned, and a partition. All quantities are per unit on one power base."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mosaik_dcop.topology.graph import Graph


@dataclass(frozen=True, eq=False)
class Sections:
    """The edges, from vertex `one` to `other`. Those with no switch form a tree in each zone."""

    one: np.ndarray
    other: np.ndarray
    z_pu: np.ndarray
    ratio: np.ndarray
    """With no load, the voltage at `other` is that at `one` divided by this."""
    switchable: np.ndarray
    closed: np.ndarray
    operations: np.ndarray
    """The number of switching operations that opening or closing it takes."""


@dataclass(frozen=True, eq=False)
class VertexLoads:
    """The loads. Generation that cannot be dispatched is one with negative demand and no worth."""

    vertex: np.ndarray
    demand_pu: np.ndarray
    worth: np.ndarray
    least_share: np.ndarray
    """A connected load takes at least this share."""
    switchable: np.ndarray


@dataclass(frozen=True, eq=False)
class VertexSources:
    vertex: np.ndarray
    external: np.ndarray
    """Whether it is an external grid, which always forms its island's voltage."""
    can_form: np.ndarray
    vm_pu: np.ndarray
    low_pu: np.ndarray
    high_pu: np.ndarray
    """The ratings, with P and Q in two columns."""
    usual_pu: np.ndarray
    """The complex output that it keeps unless another serves more load."""
    follow_cost: np.ndarray
    form_cost: np.ndarray
    """The costs of running as a following and as a forming source, in switching operations."""


@dataclass(frozen=True, eq=False)
class Quantities:
    """The quantities that have limits. Also used for the limits themselves, as bounds."""

    vm_pu: np.ndarray
    current_pu: np.ndarray
    delivered_pu: np.ndarray
    """The active power that each section hands to its `other` end."""
    formed_pu: np.ndarray
    """P and Q of each source while it forms an island."""


@dataclass(frozen=True, eq=False)
class PartitionProblem:
    zone: np.ndarray
    """Per vertex, numbered from 0. The vertices of a zone are live or dark together."""
    fixed_pu: np.ndarray
    """Per vertex, the demand that cannot be shed while the vertex is live."""
    sections: Sections
    loads: VertexLoads
    sources: VertexSources
    low: Quantities
    high: Quantities
    operation_worth: float | None = None
    """λ of Eq. 4, in the unit of the loads' worth. None is small beside any load."""

    @cached_property
    def graph(self) -> Graph:
        return Graph(len(self.zone), self.sections.one, self.sections.other)


@dataclass(frozen=True, eq=False)
class Partition:
    closed: np.ndarray
    """Per section, whether it is closed and live."""
    share: np.ndarray
    forms: np.ndarray
    follows: np.ndarray
    output_pu: np.ndarray


@dataclass(frozen=True, eq=False)
class Weights:
    """A linear function of a partition: factors on the load shares, and complex ones on the
    power sent into each section and made by each source. The real part counts."""

    share: np.ndarray
    sent: np.ndarray
    output: np.ndarray

    def value(self, partition: Partition, sent_pu: np.ndarray) -> float:
        powers = self.sent @ sent_pu + self.output @ partition.output_pu
        return float(self.share @ partition.share + powers.real)
