"""What the sections of the grid's settings share."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, StrictInt, StrictStr, model_validator

from mosaik_dcop.readers.validation import Section

Reference = StrictInt | StrictStr
"""A pandapower index or `name`; or an OpenDSS name, in any letter case."""
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]


class OneOf(Section):
    """A section in which exactly one of the keys in `choices` is given."""

    choices: ClassVar[tuple[str, ...]]

    @model_validator(mode="after")
    def _has_one_choice(self) -> Self:
        given = [key for key in self.choices if getattr(self, key) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give exactly one of {', '.join(self.choices)}{found}")
        return self

    @property
    def choice(self) -> tuple[str, Any]:
        """The key that was given, and its value."""
        return next((k, getattr(self, k)) for k in self.choices if getattr(self, k) is not None)
