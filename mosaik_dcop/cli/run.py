"""`mosaik-dcop run`."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from mosaik_dcop.cli.options import ForceOption, ScenarioArgument, SetOption, parse_settings
from mosaik_dcop.cli.terminal import progress


def run(
    scenario: ScenarioArgument,
    out: Annotated[
        Path | None, typer.Option(help="The result folder. Default: a new one under results/.")
    ] = None,
    settings: SetOption = None,
    force: ForceOption = False,
) -> None:
    """Run a scenario and write its results."""
    from mosaik_dcop.study.scenario import load_scenario

    checked = load_scenario(scenario, parse_settings(settings))

    from mosaik_dcop.analysis import results
    from mosaik_dcop.cli.story import print_story

    if out is None:
        names = (checked.path.stem + f"-{number}" * (number > 1) for number in itertools.count(1))
        out = next(path for name in names if force | (not (path := Path("results", name)).exists()))
    with progress(checked.steps) as advance:
        outcome = results.run(checked, out, force=force, on_step=advance)
    print_story(outcome)
    print(f"\nResults are in {out}")
