"""Check a document against a pydantic model, and say what is wrong by key."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from mosaik_dcop.errors import InputError


class Section(BaseModel):
    """A part of a user's file: immutable, finite, and with no key that we do not know."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], document: Any, origin: str) -> Model:
    """The checked document, or an `InputError` that starts with `origin`."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        lines = [f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()]
        raise InputError(f"{origin}: " + "\n".join(lines)) from None
