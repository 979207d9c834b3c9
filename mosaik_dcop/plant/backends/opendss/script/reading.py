"""Read a master file and those that it redirects to, or the commands of a result folder."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mosaik_dcop.errors import InputError, InputWarning, first_few
from mosaik_dcop.plant.backends.opendss.script.coordinates import coordinates_beside
from mosaik_dcop.plant.backends.opendss.script.files import Files
from mosaik_dcop.plant.backends.opendss.script.interpreter import Interpreter
from mosaik_dcop.readers.limits import MAX_GRID_BYTES, MAX_NESTING
from mosaik_dcop.readers.text import check_size


@dataclass(frozen=True)
class FeederScript:
    commands: tuple[str, ...]
    """One line each, safe to pass to the engine one by one or joined by newlines."""
    origins: tuple[str, ...]
    """For each command, "<path>, line <n>"."""
    coordinates: dict[str, complex]
    """x + iy by the name of the bus in lower case. It may name buses that the circuit lacks."""


def read_script(path: Path) -> FeederScript:
    """Read a master file, with one `InputWarning` that names all that is skipped.

    Raises:
        InputError: A file is missing or a line is wrong or refused. The message names the line.
    """
    check_size(path, MAX_GRID_BYTES)
    interpreter = Interpreter(Files(path.parent))
    _follow(interpreter, path, interpreter.files.text(path), (path.resolve(),))
    return _finish(interpreter, str(path), interpreter.coordinates or coordinates_beside(path))


def stored_script(
    commands: Sequence[str], coordinates: dict[str, complex], origin: str
) -> FeederScript:
    """Pass stored commands, which may be a stranger's, through the allow-list. No file is read.

    Raises:
        InputError: A command is wrong or refused, or names a file.
    """
    interpreter = Interpreter(None)
    for count, command in enumerate(commands, 1):
        place = f"{origin}, line {count}"
        try:
            if not isinstance(command, str) or "\n" in command or "\r" in command:
                raise InputError("a stored command must be one line of text.")
            if redirect := interpreter.take(command, place):
                interpreter.files.find(redirect[1])  # raises, as there are no files
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if interpreter.has_quit:
            break
    return _finish(interpreter, origin, {**coordinates, **interpreter.coordinates})


def _follow(interpreter: Interpreter, path: Path, text: str, open_files: tuple[Path, ...]) -> None:
    files = interpreter.files
    files.folder = files.home = path.parent
    for origin, line in _lines(interpreter, path, text):
        try:
            if interpreter.has_quit:
                return
            if not (redirect := interpreter.take(line, origin)):
                continue
            target = files.find(redirect[1], ".dss")
            if target.resolve() in open_files:
                raise InputError(f"`{redirect[0]}` makes a loop, as {target} is being read.")
            if len(open_files) == MAX_NESTING:
                raise InputError(f"files are nested more than {MAX_NESTING} deep.")
            inner = files.text(target)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from None
        folder = files.folder
        _follow(interpreter, target, inner, (*open_files, target.resolve()))
        files.folder = target.parent if redirect[0] == "compile" else folder
        files.home = path.parent


def _lines(interpreter: Interpreter, path: Path, text: str) -> Iterator[tuple[str, str]]:
    """The lines outside block comments, which take up whole lines, each after its origin."""
    name, comment_start = str(path), ""
    for count, line in enumerate(text.split("\n"), 1):
        origin, start = f"{name}, line {count}", line.lstrip()[:2]
        if start == "/*" and not comment_start:
            comment_start = origin
        if not comment_start:
            if start:
                yield origin, line
        elif "*/" in line:
            comment_start, rest = "", line.rpartition("*/")[2].strip()
            if rest and not rest.startswith(("!", "//")):
                interpreter.skip("what follows `*/` in a line, as OpenDSS does", origin)
    if comment_start:
        interpreter.skip("all after a `/*` that is never closed", comment_start)


def _finish(interpreter: Interpreter, source: str, coordinates: dict[str, complex]) -> FeederScript:
    if not interpreter.has_circuit:
        raise InputError(
            f"{source}: the script has no `new circuit`, or clears it again. "
            "Name the feeder's master file, which has that line and redirects to the others."
        )
    if interpreter.skipped or interpreter.remark:
        items = [
            f"{what} ({origin.removeprefix(f'{source}, ')})"
            for what, origin in interpreter.skipped.items()
        ]
        message = f"{source}: skipped {first_few(items, 40, '; ')}." if items else ""
        warnings.warn((message + interpreter.remark).lstrip(), InputWarning, stacklevel=3)
    return FeederScript(tuple(interpreter.commands), tuple(interpreter.origins), coordinates)
