"""The scenario keys under `controller.islanding`."""

from typing import Annotated

from pydantic import Field

from mosaik_dcop.readers.validation import Section


class IslandingSettings(Section):
    exchanges: Annotated[int, Field(ge=0)] = 20
    """How often in one decision the agents may try moving open points."""
    power_levels: Annotated[int, Field(ge=16, le=65536)] = 2048
    """Into about how many steps DPOP divides power near its plan. More is finer and slower."""
