"""Split a line as the engine's parser does, and write values so that it reads them back alike."""

import re
from collections.abc import Iterable

from mosaik_dcop.errors import InputError, nearest_name

Parameter = tuple[str, str]
"""A name, empty if the value is given by position, and the value with its quotes."""

QUOTES = {'"': '"', "[": "]", "(": ")", "{": "}", "'": "'"}
_QUOTED = "|".join(rf"\{opening}[^\{end}]*\{end}?" for opening, end in QUOTES.items())
_BARE = r"[^ \t,=!/]*(?:/(?!/)[^ \t,=!/]*)*"
# After a named value in quotes, the engine takes a comma as its end only if no blank comes first.
_PARAMETER = re.compile(
    rf"({_QUOTED}|{_BARE})[ \t]*(?:(=)[ \t]*(?:({_QUOTED})|({_BARE})[ \t]*))?([,=]?)"
    r"[ \t]*(?:(?:!|//).*)?",
    re.DOTALL,
)
_WORD = re.compile(_BARE)
_VARIABLE = re.compile(r"""(?<![^\s,|.=("'\[{)\]}])@[^\s,|.^=)"'\]}]+""")
_CONTROL = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_MAX_VARIABLE_LENGTH = 1_000_000


def split(line: str) -> tuple[list[Parameter], bool]:
    """A line's parameters, and whether more follow an empty value, at which the engine stops."""
    parameters: list[Parameter] = []
    found = _PARAMETER.findall(line.lstrip(" \t"))
    for name, equals, quoted, value, end in found:
        if not equals:
            name, value = "", name
        elif quoted:
            value = quoted
        if not value or (value[0] in QUOTES and not unquote(value)):
            return parameters, any(each[0] for each in found[len(parameters) + 1 :])
        if end == "=":
            raise InputError(f"'{name}={value}=' has no value, or lacks a blank after it.")
        parameters.append((name, value))
    return parameters, False


def unquote(value: str) -> str:
    """A quote that is never closed runs to the end of the line."""
    return value[1:].removesuffix(QUOTES[value[0]]) if value[:1] in QUOTES else value


def quote(text: str, opening: str = "") -> str:
    """`text` as one value: in quotes if it needs them, or if `opening` asks for a kind."""
    if not opening and text and text[0] not in QUOTES and _WORD.fullmatch(text):
        return text
    for each in (opening or '"', *QUOTES):
        if QUOTES[each] not in text:
            return each + text + QUOTES[each]
    raise InputError(f"'{text[:40]}' holds every kind of closing quote.")


def plain(value: str) -> str:
    """A value to pass on. With an `=` inside, the engine might take it for the name of a file."""
    if value[0] not in QUOTES:
        return value
    if "=" in value:
        raise InputError(f"the value {value[:40]} holds an '='. Is a quote or bracket left open?")
    return quote(unquote(value), value[0])


def join(head: str, parameters: Iterable[Parameter]) -> str:
    return " ".join([head, *[f"{name}={value}" for name, value in parameters]]).lstrip()


def check_command(command: str) -> None:
    """Refuse what could start a second line, or be replaced by one of the engine's variables."""
    if not command.isprintable() and (found := _CONTROL.search(command)):
        raise InputError(f"it holds the control character {found[0]!r}.")
    if "@" in command and (found := _VARIABLE.search(command)):
        raise InputError(f"'{found[0]}' is not a variable that `var` has set.")


def substitute(value: str, variables: dict[str, str]) -> str:
    """Put in the variables, whose names are in lower case and whose values keep their quotes."""
    text = unquote(value)
    if text.lower() in variables and value[0] not in QUOTES:
        return variables[text.lower()]
    length = 0

    def look_up(found: re.Match[str]) -> str:
        nonlocal length
        if (known := variables.get(found[0].lower())) is None:
            return found[0]
        if (length := length + len(known)) > _MAX_VARIABLE_LENGTH:
            raise InputError("its variables expand to more than a million characters.")
        return unquote(known)

    return quote(_VARIABLE.sub(look_up, text), value[0] if value[0] in QUOTES else "")


def is_yes(value: str) -> bool:
    return unquote(value)[:1].lower() in ("y", "t")


def number(value: str) -> float | None:
    """A finite number, or None."""
    try:
        result = float(unquote(value))
    except ValueError:
        return None
    return result if result - result == 0 and "_" not in value else None


class Names:
    """The names of commands, options or properties. A short form means the first that it starts."""

    def __init__(self, names: Iterable[str], kind: str) -> None:
        self.names = [name.lower() for name in names]
        self._kind = kind
        self._positions = {name: position for position, name in enumerate(self.names)}
        for position, name in enumerate(self.names):
            for length in range(1, len(name)):
                self._positions.setdefault(name[:length], position)

    def full(self, name: str) -> str:
        return self.names[self._position(name)]

    def resolve(self, parameters: Iterable[Parameter], position: int = -1) -> list[Parameter]:
        """Give each value its full name. One without a name belongs to the next in the list."""
        resolved, names = [], self.names
        for name, value in parameters:
            position = self._position(name) if name else position + 1
            if position == len(names):
                raise InputError(f"no {self._kind} is left for the value '{value[:40]}'.")
            resolved.append((names[position], value))
        return resolved

    def _position(self, name: str) -> int:
        try:
            return self._positions[name.lower()]
        except KeyError:
            hint = nearest_name(name[:40], self.names)
            raise InputError(f"{name[:40]!r} is no {self._kind}. {hint}") from None
