"""What the commands print. Names are the user's text, so nothing here is read as markup."""

import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from gpa.errors import printable
from gpa.report import tables
from gpa.runtime.progress import Progress, silent

_WIDTH = 100


class Terminal:
    def __init__(self) -> None:
        self._console = Console(highlight=False, width=None if sys.stdout.isatty() else _WIDTH)

    def line(self, text: str = "", style: str = "", *, whole: bool = False) -> None:
        """Broken between words only, so that a path can be copied; or not at all, if it must stay `whole`."""
        text = printable(text)
        indent = " " * (len(text) - len(text.lstrip(" -")))
        parts = textwrap.wrap(
            text,
            min(self._console.width, _WIDTH),
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
        self._console.print(Text(text if whole else "\n".join(parts), style), soft_wrap=True)

    def items(self, title: str, texts: Iterable[str], style: str = "bold") -> None:
        if texts := list(texts):
            self.line()
            self.line(title, style)
            for text in texts:
                self.line(f"  - {text}")

    def table(self, table: tables.Table, title: str | None = None) -> None:
        if not table.rows:
            return
        self.line()
        more = f" ({len(table.rows)} of {table.total:,})" if table.total > len(table.rows) else ""
        self.line((title or table.title) + more, "bold")
        grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, header_style="", collapse_padding=True)
        for heading, numeric in zip(table.headings, table.numeric, strict=True):
            grid.add_column(Text(heading), justify="right" if numeric else "left", overflow="fold")
        for row in table.rows:
            grid.add_row(*(Text(printable(cell)) for cell in row))
        with self._console.capture() as captured:
            self._console.print(grid)
        self._console.file.write(re.sub(r" +\n", "\n", captured.get()))
        if table.note:
            self.line(f" {table.note}")


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """One bar for the step under way, on a terminal only."""
    if not sys.stderr.isatty():
        yield silent
        return
    from rich import progress as parts

    spinner, label = parts.SpinnerColumn(), parts.TextColumn("{task.description}")
    columns = spinner, label, parts.BarColumn(), parts.MofNCompleteColumn(), parts.TimeElapsedColumn()
    with parts.Progress(*columns, console=Console(stderr=True), transient=True) as bars:

        def show(step: str, done: int, total: int | None) -> None:
            if not bars.tasks or bars.tasks[0].description != step:
                for task in bars.task_ids:
                    bars.remove_task(task)
                bars.add_task(step, total=total)
            bars.update(bars.task_ids[0], completed=done)

        yield show
