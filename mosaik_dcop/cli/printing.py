"""Text and tables that read well at 80 columns and in a file, and progress that is told."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from rich.table import Table
from rich.text import Text

from mosaik_dcop.cli.terminal import console, progress

if TYPE_CHECKING:
    import pandas as pd


def show(content: str | Text | Table) -> None:
    """Without the blanks that pad a table's lines, and in what the output can encode."""
    for segments in console.render_lines(content, pad=False):
        line = Text.assemble(*((each.text, each.style or "") for each in segments))
        line.rstrip()
        line.plain = line.plain.encode(console.encoding, "replace").decode(console.encoding)
        console.print(line)


def show_title(name: str, about: str) -> None:
    show(Text.assemble((name, "bold"), f": {about}"))


def show_frame(frame: "pd.DataFrame", labels: int = 1) -> None:
    """The first columns are labels; the others are numbers in words."""
    table = Table(box=None, pad_edge=False, header_style="dim")
    for number, name in enumerate(frame.columns):
        is_label = number < labels
        table.add_column(
            name, justify="left" if is_label else "right", no_wrap=not is_label, overflow="fold"
        )
    for row in frame.itertuples(index=False):
        table.add_row(*map(str, row))
    console.print()
    show(table)


@contextlib.contextmanager
def told_progress() -> Iterator[Callable[[int, int], None]]:
    """A function that takes how many are done and how many there are, and moves a bar."""
    with contextlib.ExitStack() as stack:
        advance, shown = None, 0

        def tell(done: int, total: int) -> None:
            nonlocal advance, shown
            advance = advance or stack.enter_context(progress(total))
            for _ in range(done - shown):
                advance()
            shown = done

        yield tell
