"""`mosaik-dcop run`."""

from pathlib import Path
from typing import Annotated

import typer

from mosaik_dcop.cli.options import (
    ForceOption,
    ScenarioArgument,
    SetOption,
    output_folder,
    parse_settings,
)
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
    from mosaik_dcop.simulation.scenario import load_scenario

    checked = load_scenario(scenario, parse_settings(settings))

    from mosaik_dcop.cli.story import print_story
    from mosaik_dcop.results.folder import unfinished_run
    from mosaik_dcop.simulation.run import run as run_to_results

    with output_folder(out, checked.path.stem, force) as out:
        try:
            with progress(checked.steps) as advance:
                outcome = run_to_results(checked, out, force=force, on_step=advance)
        except KeyboardInterrupt:
            if folder := unfinished_run(out):
                typer.echo(
                    f"Stopped. The steps so far are in {folder}, marked incomplete.", err=True
                )
            raise
    print_story(outcome)
    print(f"\nResults are in {out}")
