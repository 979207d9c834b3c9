"""Find a control method by name.

A scenario file can name only what is built in, installed, or handed over in Python. It cannot
name a module, since opening a colleague's scenario must not run code of the file's choosing.
"""

import pkgutil
from importlib.metadata import entry_points
from typing import Any

from mosaik_dcop.errors import InputError, nearest_name

ENTRY_POINT_GROUP = "mosaik_dcop.methods"
TOPOLOGY_METHODS = ("islanding", "restoration", "formation", "partitioning")
ONE_SOURCE_AN_ISLAND = ("restoration", "formation")
COMBINED = ("restoration", "islanding", "dispatch")
"""What `combined` runs: where an external grid can reach, elsewhere, and in every live island."""
BUILT_IN = ("none", *TOPOLOGY_METHODS, "dispatch", "combined")

_registered: dict[str, type] = {}


def register_method(name: str, method: type) -> None:
    """Make a method of your own available in this process, and in the sweeps that it starts.

    Args:
        name: What scenarios call it under `controller.method`. It replaces a method that was
            registered under that name before.
        method: A subclass of `Method`: the class, not an instance.
            That is checked when a run starts.

    Raises:
        InputError: `name` is that of a built-in method.
    """
    if name in BUILT_IN:
        raise InputError(f"'{name}' is a built-in method; choose another name")
    _registered[name] = method


def check_method_name(name: str) -> str:
    if name in BUILT_IN or name in _registered:
        return name
    installed = entry_points(group=ENTRY_POINT_GROUP).names
    if name not in installed:
        hint = nearest_name(name, [*BUILT_IN, *_registered, *sorted(installed)])
        raise ValueError(f"there is no method '{name}'. {hint}")
    return name


def method_class(name: str) -> Any:
    if name in BUILT_IN:
        return pkgutil.resolve_name(f"mosaik_dcop.methods.{name}.loop.method:{name.capitalize()}")
    if name in _registered:
        return _registered[name]
    entry = entry_points(group=ENTRY_POINT_GROUP)[name]
    try:
        return entry.load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"method '{name}': cannot load {entry.value}: {error}") from error
