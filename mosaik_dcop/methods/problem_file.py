"""What the problem files of all kinds share."""

from collections.abc import Iterable, Mapping

from mosaik_dcop.errors import nearest_name
from mosaik_dcop.readers.validation import Section


class ProblemFile(Section):
    about: str = ""
    """A remark, such as where the data comes from. It becomes the solution's first note."""


def refuse_repeats(key: str, names: Iterable[str]) -> None:
    """`key` has `{}` in place of the position."""
    first: dict[str, int] = {}
    for index, name in enumerate(names):
        if first.setdefault(name, index) != index:
            raise ValueError(f"{key.format(index)}: '{name}' repeats {key.format(first[name])}")


def check_nodes(ids: list[str], ends: Iterable[tuple[str, str]], others: Mapping[str, str]) -> None:
    """The nodes' `ids` differ, and the lines' `ends` and the `others`, by key, are among them."""
    refuse_repeats("nodes[{}].id", ids)
    used, known = dict(others), set(ids)
    for index, (one, other) in enumerate(ends):
        used |= {f"lines[{index}].from": one, f"lines[{index}].to": other}
        if one == other:
            raise ValueError(f"lines[{index}]: both ends are at node '{one}'")
    for key, name in used.items():
        if name not in known:
            raise ValueError(f"{key}: there is no node '{name}'. {nearest_name(name, ids)}")
