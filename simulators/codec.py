"""Pack a message into one string: mosaik's sockets carry only JSON, and each attribute is slow."""

import base64
import dataclasses
from typing import Any

from mosaik_dcop import protocol
from mosaik_dcop.agents import wire
from mosaik_dcop.plant import step_state

_TAG = "@"
_CLASSES = {
    name: each
    for name, each in (vars(protocol) | vars(step_state)).items()
    if dataclasses.is_dataclass(each)
}


def encode(message: Any) -> str:
    if isinstance(message, str):  # on its way from one remote simulator to another
        return message
    return base64.b64encode(wire.encode(_flatten(message))).decode("ascii")


def decode(message: Any) -> Any:
    """Simulators in one process may skip `encode`; such a message passes unchanged."""
    return _rebuild(wire.decode(base64.b64decode(message))) if isinstance(message, str) else message


def _flatten(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return {_TAG: type(value).__name__, "fields": [_flatten(each) for each in fields]}
    return [_flatten(each) for each in value] if isinstance(value, tuple) else value


def _rebuild(value: Any) -> Any:
    if isinstance(value, dict) and _TAG in value:
        kind: Any = _CLASSES[value[_TAG]]
        fields = zip(dataclasses.fields(kind), value["fields"], strict=True)
        return kind(**{field.name: _rebuild(each) for field, each in fields})
    return tuple(map(_rebuild, value)) if isinstance(value, tuple) else value
