"""Find and read the files that a script names, which was often written on Windows."""

import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from mosaik_dcop.errors import InputError, nearest_name
from mosaik_dcop.readers.limits import MAX_GRID_BYTES, MIB
from mosaik_dcop.readers.text import read_text

_MAX_READS = 100_000
_ABSOLUTE = re.compile(r"[A-Za-z]:|[/\\]")


class Files:
    """The files of one script. A file counts towards the limits each time it is read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        """Where relative names start."""
        self.home = folder
        """The folder of the file that is being read."""
        self._bytes = self._reads = 0

    def find(self, name: str, suffix: str = "") -> Path:
        """The file `name`, or else the one with `suffix` added."""
        for spelling in dict.fromkeys((name, name + suffix)):
            if path := self._search(spelling, os.path.isfile):
                return path
        *folders, last = _parts(name) or [name]
        folder = self.find_folder("/".join(folders)) if folders else self.folder
        beside = [each for each in entries(folder or self.home) if each != last]
        hint = nearest_name(last, beside)
        where = self.home if is_absolute(name) else self.folder
        raise InputError(f"there is no file '{name}', seen from {where.absolute()}. {hint}")

    def find_folder(self, name: str) -> Path | None:
        return self._search(name, os.path.isdir)

    def text(self, path: Path) -> str:
        return read_text(path, MAX_GRID_BYTES) if self._count(path) else ""

    def data(self, path: Path) -> bytes:
        self._count(path)
        try:
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}).") from None

    def _count(self, path: Path) -> int:
        size = path.stat().st_size
        self._bytes += size
        self._reads += 1
        if self._bytes > MAX_GRID_BYTES or self._reads > _MAX_READS:
            raise InputError(
                f"with {path}, the script reads more than {MAX_GRID_BYTES // MIB} MiB or "
                f"{_MAX_READS:,} files, which is the limit."
            )
        return size

    def _search(self, name: str, is_wanted: Callable[[Path], bool]) -> Path | None:
        parts = _parts(name)
        tries = [(self.folder, parts)]
        if is_absolute(name):
            # The path may be one on the author's computer, with only its end left as it was.
            tries = [(self.home, parts[start:]) for start in range(len(parts))]
            if (native := Path(name.replace("\\", "/"))).is_absolute():
                tries.insert(0, (Path(native.anchor), list(native.parts[1:])))
        for folder, tail in tries:
            if (path := _walk(folder, tail)) and is_wanted(path):
                return path
        return None


def master_file(reference: str, folder: Path) -> Path:
    """A scenario's `grid`. Its user can mend a wrong path, so no file elsewhere stands in."""
    path = folder / reference.replace("\\", "/")
    known = next(filter(os.path.isdir, path.parents), Path())
    return Files(known).find(str(path.relative_to(known)))


def is_absolute(name: str) -> bool:
    return bool(_ABSOLUTE.match(name))


def entries(folder: Path) -> list[str]:
    try:
        return sorted(each.name for each in folder.iterdir())
    except OSError:
        return []


def _parts(name: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", name.strip()) if part not in ("", ".")]


def _walk(path: Path, parts: Sequence[str]) -> Path | None:
    """Follow `parts` down from a folder, in whatever letter case they are on the disk."""
    for part in parts:
        if not os.path.lexists(path / part):
            alike = [each for each in entries(path) if _fold(each) == _fold(part)]
            if not alike:
                return None
            if len(alike) > 1:
                raise InputError(f"'{part}' could be {' or '.join(alike)} in {path}.")
            part = alike[0]
        path = path / part
    return path


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
