"""`mosaik-dcop reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from mosaik_dcop.cli.options import ForceOption, output_folder
from mosaik_dcop.cli.printing import progress_callback
from mosaik_dcop.errors import InputError, MosaikDcopError


def reproduce(
    paper: Annotated[
        str | None, typer.Argument(help="gupta, agrawal, chen, kimble or fioretto. Default: all.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Default: a new folder under results/.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="The smallest cases only.")] = False,
    full: Annotated[bool, typer.Option("--full", help="The papers' largest cases too.")] = False,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes. Default: one per core, up to three.")
    ] = None,
    force: ForceOption = False,
) -> None:
    """Run a paper's algorithm on its cases, and write a page with its figures beside ours."""
    from mosaik_dcop.studies.reproduction import reproduce as study

    papers = study.papers_named(paper)
    if quick and full:
        raise InputError("give --quick or --full, not both")
    with output_folder(out, "reproduction", force) as out, progress_callback() as on_job:
        pages = study.reproduce(
            papers, out, "quick" if quick else "full" if full else "default", force, workers, on_job
        )
    missed = []
    for name, page in pages.items():
        held = sum(each.holds for each in page.matches)
        print(f"{page.title:21} {held} of {len(page.matches)} checks hold  {out / name}.html")
        missed += [(page.title, each) for each in page.matches if not each.holds]
    if missed:
        lines = (f"{title}: {e.figure} is {e.ours_shown}, not {e.shown}" for title, e in missed)
        raise MosaikDcopError("\n  ".join(["figures that must match do not:", *lines]))
