"""`mosaik-dcop reliability`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from mosaik_dcop.cli.options import (
    ForceOption,
    ScenarioArgument,
    SchedulerOption,
    SetOption,
    output_folder,
    parse_settings,
)
from mosaik_dcop.cli.printing import progress_callback, show, show_frame, show_title

_RANKED = 5


def reliability(
    scenario: ScenarioArgument,
    out: Annotated[Path | None, typer.Option(help="Default: a new folder under results/.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the indices as JSON.")] = False,
    workers: Annotated[
        int | None, typer.Option(help="Local processes. Default: one per core, if that pays.")
    ] = None,
    scheduler: SchedulerOption = None,
    settings: SetOption = None,
    force: ForceOption = False,
) -> None:
    """Find SAIDI, SAIFI and more for a year, with the agents and with manual switching."""
    from mosaik_dcop.simulation.scenario import load_scenario

    checked = load_scenario(scenario, parse_settings(settings))

    from mosaik_dcop.results.folder import REPORT
    from mosaik_dcop.studies.reliability import reliability as studies
    from mosaik_dcop.studies.reliability import report

    with (
        output_folder(out, f"{checked.path.stem}-reliability", force) as out,
        progress_callback() as on_progress,
    ):
        study = studies.reliability(
            checked, out, workers=workers, scheduler=scheduler, force=force, on_failure=on_progress
        )
    if as_json:
        found = study.summary | {"manual": study.manual, "folder": str(out)}
        print(json.dumps(studies.with_null(found), indent=1))
        return
    show_title(study.name, report.describe_study(study))
    show_frame(report.indices_table(study))
    show_frame(report.failures_table(study, _RANKED).rename(columns={"Failure": "Costliest"}))
    show(f"\n{report.verdict(study)}")
    print(f"\nThe page is {out / REPORT}\nEach load and each failure is in a CSV file beside it")
