"""The scenario keys under `controller.restoration`."""

from typing import Annotated, Any, Literal

from pydantic import Field, StrictInt, StrictStr, field_validator

from mosaik_dcop.errors import nearest_name
from mosaik_dcop.readers.validation import Section

Buses = Annotated[tuple[StrictInt | StrictStr, ...], Field(min_length=1)]
Regions = Literal["auto", "zone"] | StrictInt | dict[str, Buses]


class RestorationSettings(Section):
    regions: Regions = "auto"
    """A number of connected parts to split the grid into, `zone` for the bus table's column, or
    each region's name with a list of its buses. A bus with no region joins the nearest. `auto` is
    `zone` where that column has two values or more, and otherwise four parts."""
    algorithm: Literal["d2adp-plus", "d2adp", "central"] = "d2adp-plus"
    """`d2adp` is the paper's algorithm, and `central` its global MILP on HiGHS."""
    iterations: int = Field(default=100, ge=1)
    """The most iterations for one decision: of the multipliers, and then of exchanges."""
    gap: float = Field(default=0.0, ge=0, lt=1)
    """Stop once a plan is proven to be within this share of the bound."""
    exchanges: int = Field(default=20, ge=0)
    """How often the regions may move open points. With 0, the first trees stay."""

    @field_validator("regions", mode="before")
    @classmethod
    def _has_a_known_form(cls, regions: Any) -> Any:
        if isinstance(regions, dict) and regions:
            return {str(name): buses for name, buses in regions.items()}
        if regions in ("auto", "zone") or (type(regions) is int and regions > 0):
            return regions
        hint = f" {nearest_name(regions, ('auto', 'zone'))}" if isinstance(regions, str) else ""
        raise ValueError(
            "give a positive number, auto, zone, or regions with their buses such as "
            f"{{north: [1, 2], south: [3]}}, not {regions!r}.{hint}"
        )
