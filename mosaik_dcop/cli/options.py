"""Options that several commands share."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from mosaik_dcop.errors import InputError
from mosaik_dcop.readers.documents import parse_value

_RESULTS = Path("results")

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


@contextmanager
def output_folder(out: Path | None, name: str, force: bool) -> Iterator[Path]:
    """`out`, or `results/NAME`. If that exists and may not be replaced, `results/NAME-2`, ...

    A new folder is made at once, so that commands that run side by side each get their own.
    """
    folder, numbers = out or _RESULTS / name, itertools.count(2)
    if out or force or (os.path.lexists(_RESULTS) and not _RESULTS.is_dir()):
        yield folder  # the writer names a file that is in the way
        return
    had_results = _RESULTS.exists()
    while True:
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            folder = folder.with_name(f"{name}-{next(numbers)}")
    try:
        yield folder
    finally:
        with suppress(OSError):  # only an empty folder goes
            folder.rmdir()
            if not had_results:
                _RESULTS.rmdir()
