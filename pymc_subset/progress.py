"""A run's progress bar, in PyMC's colours."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.theme import Theme

Report = Callable[[float, str], None]
_THEME = Theme({"bar.complete": "#1764f4", "bar.finished": "#1764f4", "progress.elapsed": "none"})
_SECONDS_BETWEEN_UPDATES = 0.1


@contextmanager
def progress_bar(enabled: bool) -> Iterator[Report]:
    """Gives a function that takes the share of the work done and a few words."""
    if not enabled:
        yield lambda done, text: None
        return
    columns = (TextColumn("Subset Simulation"), BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn())
    # No refresh thread and no redirected output: a solver may fork, or print.
    with Progress(
        *columns, console=Console(theme=_THEME), auto_refresh=False, redirect_stdout=False, redirect_stderr=False
    ) as progress:
        task, shown = progress.add_task("level 0", total=1.0), time.monotonic()

        def report(done: float, text: str) -> None:
            nonlocal shown
            is_due = time.monotonic() - shown > _SECONDS_BETWEEN_UPDATES
            shown = time.monotonic() if is_due else shown
            progress.update(task, completed=done, description=text, refresh=is_due)

        yield report
