"""The file that marks a folder as that of a study with many runs, and gives its format version."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from mosaik_dcop.errors import InputError

Kind = Literal["sweep", "comparison", "stability-test", "reproduction", "reliability"]
FORMAT_VERSION = 1


def read_manifest(folder: Path, kind: Kind) -> dict[str, Any] | None:
    """The folder's manifest, or None if it holds no study of this kind."""
    try:
        manifest = json.loads((folder / f"{kind}.json").read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(manifest, dict) or manifest.get("format") != f"mosaik-dcop {kind}":
        return None
    if (version := manifest.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{folder}: has {kind} format version {version}, and this mosaik-dcop reads "
            f"version {FORMAT_VERSION}. Install a newer one."
        )
    return manifest


def write_manifest(folder: Path, kind: Kind, content: Mapping[str, Any]) -> None:
    manifest = {"format": f"mosaik-dcop {kind}", "format_version": FORMAT_VERSION, **content}
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f"{kind}.json.draft"
    draft.write_text(json.dumps(manifest, indent=1, ensure_ascii=False), encoding="utf-8")
    draft.replace(folder / f"{kind}.json")


def earlier_manifest(folder: Path, kind: Kind, may_exist: bool) -> dict[str, Any] | None:
    """The manifest of an output folder, or None if it is new or empty.

    A folder with other files is refused, and so is an earlier study unless it `may_exist`.
    """
    if manifest := read_manifest(folder, kind):
        if not may_exist:
            raise InputError(
                f"{folder}: holds an earlier {kind.replace('-', ' ')}. "
                "Replace it with --force, or choose another folder."
            )
        return manifest
    if blocker := next((each for each in (folder, *folder.parents) if each.is_file()), None):
        raise InputError(f"{folder}: {blocker} is a file, not a folder")
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder}: is not empty, and holds no {kind}. Choose another folder.")
    return None
