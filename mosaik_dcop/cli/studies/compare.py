"""`mosaik-dcop compare`."""

from pathlib import Path
from typing import Annotated

import typer

from mosaik_dcop.cli.options import ForceOption, ScenarioArgument, SetOption, parse_settings
from mosaik_dcop.cli.printing import progress_callback, show, show_frame, show_title


def compare(
    scenario: ScenarioArgument,
    out: Annotated[Path | None, typer.Option(help="Default: results/NAME-comparison.")] = None,
    methods: Annotated[
        list[str] | None, typer.Option("--method", help="Only this one; may be repeated.")
    ] = None,
    settings: SetOption = None,
    force: ForceOption = False,
) -> None:
    """Run the methods side by side on the same events."""
    from mosaik_dcop.simulation.scenario import load_scenario

    checked = load_scenario(scenario, parse_settings(settings))

    from mosaik_dcop.results.folder import REPORT
    from mosaik_dcop.studies.comparison import comparison, report

    out = out or Path("results", f"{checked.path.stem}-comparison")
    with progress_callback() as on_progress:
        outcome = comparison.compare(checked, out, methods, force=force, on_step=on_progress)
    show_title(outcome.name, report.describe_comparison(outcome))
    overview = report.overview(outcome)
    show_frame(overview)
    for remark in [report.EXPLANATION] * ("Rescued" in overview) + report.remarks(outcome):
        show(f"\n{remark}")
    print(f"\nThe plots are in {out / REPORT}\nEach method's results are in {out / 'METHOD'}")
    if (outcome.table.error != "").any():
        raise typer.Exit(1)
