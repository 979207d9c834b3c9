"""How a dispatch problem is solved."""

from typing import Literal

from pydantic import Field

from mosaik_dcop.files.validation import Section


class Options(Section):
    """The algorithm and its settings."""

    algorithm: Literal["prices", "deeds", "r-deeds"] = "prices"
    """`prices` solves the whole horizon by nodal prices. The other two are the paper's."""
    iterations: int | None = Field(None, ge=1)
    """The most price updates (default 300). For `r-deeds`, the iterations of each window
    (default 10, and up to 60 while it has no feasible plan)."""
    gap: float = Field(1e-4, ge=0)
    """`prices` stops once the schedule is proven to be within this share of the optimum."""
    window: int = Field(1, ge=1)
    """`r-deeds`: the periods solved at once, H_opt in the paper."""
    m: float = Field(0.9, gt=0, le=1)
    """`r-deeds`: the share of a line's limit above which its flow is penalised."""
    omega: float = Field(100.0, gt=0)
    """`r-deeds`: the first weight of that penalty."""
    device: Literal["auto", "cpu", "gpu"] = "auto"
    """Where tables are joined. `auto` sends large joins to a GPU if there is one."""
    memory_limit_mib: float = Field(4096.0, gt=0)
    """A table that would need more than this is refused before it is allocated."""
