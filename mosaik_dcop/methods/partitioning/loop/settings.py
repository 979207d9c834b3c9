"""The scenario keys under `controller.partitioning`."""

from typing import Annotated

from pydantic import Field

from mosaik_dcop.readers.times import Duration
from mosaik_dcop.readers.validation import Section


class PartitioningSettings(Section):
    nodes: Annotated[int, Field(ge=1, le=10**9)] = 200
    """The branch-and-bound nodes of one solve. The simplex iterations of a step's searches are
    limited in proportion. When either runs out, the best plan so far is taken, and the decision
    log shows its bound."""
    time_limit: Annotated[Duration, Field(gt=0)] = 60.0
    """A backstop for one solve. The decision log says when it strikes."""
    loss_factor: Annotated[float, Field(ge=1, le=2)] = 1.05
    """With `cuts: no-good`, the paper's η: an island's ratings must cover its demand times this."""
    power_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    """With `cuts: no-good`, the paper's pf: an island's `p_max_mw` must cover its active demand
    divided by this. By default P and Q are balanced apart."""
    operation_mw: Annotated[float, Field(ge=0, le=1e6)] | None = None
    """The paper's λ: the weighted MW that a plan gives up to save one switching operation. By
    default at most 1 % of the least valuable load."""
