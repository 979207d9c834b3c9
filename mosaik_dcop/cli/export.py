"""`mosaik-dcop export`."""

from pathlib import Path
from typing import Annotated

import typer


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The result folder of a run.")],
    out: Annotated[
        Path, typer.Option(help="A file that ends in .xlsx, or a folder for CSV files.")
    ],
    tables: Annotated[
        list[str] | None, typer.Option("--table", help="Only this table; may be repeated.")
    ] = None,
) -> None:
    """Write a run's metrics and tables to Excel or CSV."""
    from mosaik_dcop.analysis.results import load_results

    load_results(folder).export(out, tables)
    print(f"The tables are in {out}")
