"""Read JSON and YAML documents."""

import json
from pathlib import Path
from typing import Any

import yaml


def read_json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_bytes())


def read_yaml(path: Path) -> dict[str, Any]:
    return yaml.safe_load(path.read_bytes())


def parse_value(text: str) -> Any:
    """The value in `--set key=value`, read as it would be in a scenario file."""
    return yaml.safe_load(text)
