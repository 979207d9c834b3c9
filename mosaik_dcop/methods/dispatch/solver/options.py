"""How a dispatch problem is solved."""

import warnings
from typing import Literal, Self

from pydantic import Field, model_validator

from mosaik_dcop.errors import InputWarning
from mosaik_dcop.readers.validation import Section

_READ_BY = {
    "iterations": ("prices", "r-deeds"),
    "gap": ("prices",),
    "window": ("r-deeds",),
    "m": ("r-deeds",),
    "omega": ("r-deeds",),
}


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
    """`gpu` puts every join and the generators' dynamic programmes on the GPU. `auto` sends only
    very large joins there, if there is one."""
    memory_limit_mib: float = Field(4096.0, gt=0)
    """A table that would need more than this is refused before it is allocated."""

    @model_validator(mode="after")
    def _warn_of_idle_options(self) -> Self:
        for key, algorithms in _READ_BY.items():
            is_set = getattr(self, key) != type(self).model_fields[key].default
            if is_set and self.algorithm not in algorithms:
                warnings.warn(
                    f"dispatch: {key} has no effect on the algorithm '{self.algorithm}'; "
                    f"it is an option of {' and '.join(map(repr, algorithms))}",
                    InputWarning,
                    stacklevel=2,
                )
        return self
