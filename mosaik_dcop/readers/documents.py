"""Read JSON and YAML documents into plain dicts, lists, text and numbers."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from mosaik_dcop.errors import InputError
from mosaik_dcop.readers.limits import MAX_JSON_BYTES, MAX_NESTING, MAX_YAML_BYTES
from mosaik_dcop.readers.plain_yaml import TOO_DEEP, parse_yaml
from mosaik_dcop.readers.text import read_text

_JSON_TOKEN = re.compile(r'("(?:[^"\\]++|\\.)*+"?)(\s*:)?|[\[\]{}]')


def read_json(path: Path) -> dict[str, Any]:
    """The object in a JSON file. A key given twice is refused."""
    text = read_text(path, MAX_JSON_BYTES)
    _check_json_structure(text, path)
    try:
        return _mapping(json.loads(text), path)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, {describe_json_error(error)}") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{path}: a number has thousands of digits.") from None


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file, read by the rules of `plain_yaml`."""
    return _mapping(_parse(read_text(path, MAX_YAML_BYTES), str(path)), path)


def parse_value(text: str) -> Any:
    """The value in `--set key=value`, read as it would be in a scenario file."""
    if text.strip() == "*":  # in YAML an alias without a name
        return "*"
    return _parse(text, f"The value '{text[:60]}'")


def describe_json_error(error: json.JSONDecodeError) -> str:
    """Where the syntax is wrong, and the likely cause."""
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if not rest.strip():
        cause = "the file ends too early"
    elif rest.startswith(("/", "#")):
        cause = "JSON has no comments"
    elif rest.startswith(("'", "“", "„")):
        cause = 'text needs straight double quotes (")'
    elif rest[0] in "]}" and before.endswith(","):
        cause = f"remove the comma before '{rest[0]}'"
    else:
        cause = error.msg[0].lower() + error.msg[1:].removesuffix(" at")
    return f"line {error.lineno}, column {error.colno}: not valid JSON: {cause}."


def _check_json_structure(text: str, path: Path) -> None:
    """Refuse deep nesting and repeated keys by line. `json` names no line, and allows repeats."""
    keys_by_level: list[set[str]] = [set()]
    for token in _JSON_TOKEN.finditer(text):
        cause = None
        if token[2]:
            if token[1] in keys_by_level[-1]:
                cause = f"the key {token[1]} is given twice"
            keys_by_level[-1].add(token[1])
        elif token[0] in "[{":
            keys_by_level.append(set())
            if len(keys_by_level) > MAX_NESTING + 1:
                cause = TOO_DEEP
        elif token[0] in "]}" and len(keys_by_level) > 1:
            keys_by_level.pop()
        if cause:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(f"{path}, line {line}: {cause}.")


def _parse(text: str, origin: str) -> Any:
    try:
        return parse_yaml(text)
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{origin}, {_describe_yaml_error(error, text)}") from None
    except (yaml.reader.ReaderError, UnicodeEncodeError):
        odd = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, odd.start() if odd else 0) + 1
        raise InputError(f"{origin}, line {line}: remove the control character.") from None


def _describe_yaml_error(error: yaml.MarkedYAMLError, text: str) -> str:
    number = error.problem_mark.line if error.problem_mark else 0
    line = "".join(text.split("\n")[number : number + 1])
    cause = str(error.problem)
    if re.match(r" *\t", line):
        cause = "YAML is indented with spaces, and this line has a tab"
    elif (space := re.search(r"(^ *|:|-)\xa0", text, re.MULTILINE)) and (
        space_line := text.count("\n", 0, space.start())
    ) <= number:
        number, cause = space_line, "replace the no-break space with a plain one"
    elif "nesting depth" in cause:  # libyaml reads ahead, and may meet its own limit first
        cause = TOO_DEEP
    elif "cannot start any token" in cause:
        cause = "put text that starts with `, @ or % in quotes"
    elif "escape" in cause or "hexdecimal" in cause:
        cause = "a backslash in double quotes starts an escape; use single quotes or /"
    elif "mapping values are not allowed" in cause:
        cause = "a colon is out of place; check the indentation, and quote text that holds ': '"
    elif error.context and error.context_mark:
        cause += f" {error.context} that starts in line {error.context_mark.line + 1}"
    return f"line {number + 1}: {cause}."


def _mapping(document: Any, path: Path) -> dict[str, Any]:
    if document is None:
        raise InputError(f"{path}: the file is empty.")
    if not isinstance(document, dict):
        found = "a list" if isinstance(document, list) else f"only '{str(document)[:40]}'"
        raise InputError(f"{path}: expected keys with values ('key: value'), but found {found}.")
    return document
