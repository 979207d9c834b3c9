"""`mosaik-dcop scenarios` and `schema`: what to start a file of your own from."""

import importlib
import json
from typing import Annotated

import typer

from mosaik_dcop.cli.terminal import print_table
from mosaik_dcop.errors import InputError, nearest_name
from mosaik_dcop.readers.bundled import bundled


def scenarios(
    name: Annotated[str | None, typer.Argument(help="Print this one, to copy and edit.")] = None,
) -> None:
    """List the bundled scenarios and problems, or print one."""
    studies, problems, profiles = bundled(".yaml"), bundled(".json"), bundled(".csv")
    companions = {path.name: path for path in (profiles | bundled(".dss")).values()}
    if name is None:
        first_lines = (
            path.read_text(encoding="utf-8").partition("\n")[0] for path in studies.values()
        )
        rows = zip(studies, (line.lstrip("# ") for line in first_lines), strict=True)
        print_table("Scenarios, for `run`", ("", ""), rows)
        print("Problems, for `solve`:", ", ".join(problems))
        return
    files = studies | problems | companions
    if name not in files:
        raise InputError(f"nothing bundled is named '{name}'. {nearest_name(name, files)}")
    text = files[name].read_text(encoding="utf-8")
    print(text, end="")
    for needed in (each for each in companions if each in text and each != name):
        typer.echo(
            f"It needs a file beside it: mosaik-dcop scenarios {needed} > {needed}", err=True
        )


def schema(
    kind: Annotated[str, typer.Argument(help="`scenario`, or a kind of problem.")] = "scenario",
) -> None:
    """Print the JSON Schema of scenario or problem files, for editors."""
    from mosaik_dcop.methods.problems import KINDS
    from mosaik_dcop.simulation.scenario import Scenario

    if kind == "scenario":
        model = Scenario
    elif kind in KINDS:
        model = importlib.import_module(f"mosaik_dcop.methods.{kind}.solver").Problem
    else:
        raise InputError(f"there is no schema '{kind}'. {nearest_name(kind, ['scenario', *KINDS])}")
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    print(json.dumps(dialect | model.model_json_schema(), indent=1))
