"""`mosaik-dcop report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="The folder of a run, comparison, sweep or reliability."
        ),
    ],
    out: Annotated[Path | None, typer.Option(help="Default: DIR/report.html.")] = None,
) -> None:
    """Write a report: one HTML file that works offline."""
    from mosaik_dcop.results.folder import REPORT
    from mosaik_dcop.results.results import Results
    from mosaik_dcop.studies.comparison.comparison import Comparison
    from mosaik_dcop.studies.manifests import read_manifest
    from mosaik_dcop.studies.reliability.reliability import Reliability
    from mosaik_dcop.studies.sweep.sweep import Sweep

    study: Sweep | Comparison | Reliability | Results
    if read_manifest(folder, "sweep"):
        study = Sweep(folder)
    elif read_manifest(folder, "comparison"):
        study = Comparison(folder)
    elif read_manifest(folder, "reliability"):
        study = Reliability(folder)
    else:
        study = Results(folder)
    print(f"The report is in {study.report(out or folder / REPORT)}")
