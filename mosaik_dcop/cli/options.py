"""Options that several commands share."""

import itertools
from pathlib import Path
from typing import Annotated, Any

import typer

from mosaik_dcop.errors import InputError
from mosaik_dcop.readers.documents import parse_value

ScenarioArgument = Annotated[
    str, typer.Argument(help="A scenario file, or the name of a bundled scenario.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one key; may be repeated."),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="An existing dask cluster instead.")
]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace earlier results.")]


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    """The `--set` options as a mapping from dotted key to value."""
    parsed = {}
    for setting in settings or []:
        key, equals, value = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting}: write KEY=VALUE, as in controller.method=none")
        parsed[key.strip()] = parse_value(value)
    return parsed


def default_folder(name: str, force: bool) -> Path:
    """`results/NAME`. If that exists and may not be replaced, `results/NAME-2`, and so on."""
    folder, numbers = Path("results", name), itertools.count(2)
    while folder.exists() and not force:
        folder = folder.with_name(f"{name}-{next(numbers)}")
    return folder
