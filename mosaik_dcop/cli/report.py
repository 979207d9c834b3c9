"""`mosaik-dcop report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The result folder of a run.")],
    out: Annotated[Path | None, typer.Option(help="Default: DIR/report.html.")] = None,
) -> None:
    """Write a run's report: one HTML file that works offline."""
    from mosaik_dcop.analysis.results import load_results
    from mosaik_dcop.study.folder import REPORT

    print(f"The report is in {load_results(folder).report(out or folder / REPORT)}")
