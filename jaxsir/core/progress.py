"""Progress of long work, shown on standard error if that is a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

_bars: list["rich.progress.Progress"] = []
"""The bar that is showing, if there is one."""


@contextlib.contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Show a progress bar, and yield a function to call each time one more of `total` parts is done.

    Nothing is shown if standard error is not a terminal, or if another bar is already showing.
    """
    if _bars or not (sys.stderr and sys.stderr.isatty()):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    _bars.append(bar)
    try:
        with bar:
            task = bar.add_task(description, total=total)
            yield lambda: bar.advance(task)
    finally:
        _bars.remove(bar)


def stop_progress() -> None:
    """Erase the bar and show the cursor again, for a process that is about to exit from another thread."""
    for bar in list(_bars):
        bar.stop()
