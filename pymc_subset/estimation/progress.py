"""A run's progress bar, in PyMC's colours."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.theme import Theme

from pymc_subset.estimation.budget import Budget

_THEME = Theme({"bar.complete": "#1764f4", "bar.finished": "#1764f4", "progress.elapsed": "none"})
_SECONDS_BETWEEN_UPDATES = 0.1


class ProgressBar:
    """Shows the stage and the counts of a budget, whose every batch refreshes it."""

    def __init__(self, enabled: bool, budget: Budget) -> None:
        self.enabled, self._budget, self._done, self._text = enabled, budget, 0.0, "reading the model"
        if enabled:
            columns = (
                TextColumn("Subset Simulation"),
                BarColumn(20),
                TextColumn("{task.description}"),
                TimeElapsedColumn(),
            )
            # No refresh thread and no redirected output: a solver may fork, or print.
            options = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
            self._progress = Progress(*columns, console=Console(theme=_THEME), **options)  # type: ignore[arg-type]
            self._task, self._shown = self._progress.add_task(self._text, total=1.0), time.monotonic()

    def __enter__(self) -> ProgressBar:
        if self.enabled:
            self._budget.on_batch = self._refresh
            self._progress.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self.enabled:
            self._budget.on_batch = None
            self._update()
            self._progress.stop()

    def show(self, text: str, done: float = 0.0) -> None:
        """The bar never goes back."""
        self._text, self._done = text, max(self._done, done)
        self._refresh()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Make way for another bar."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()

    def _refresh(self) -> None:
        if self.enabled and time.monotonic() - self._shown > _SECONDS_BETWEEN_UPDATES:
            self._shown = time.monotonic()
            self._update()
            self._progress.refresh()

    def _update(self) -> None:
        budget = self._budget
        text = f"{self._text}, {budget.spent():,} calls"
        if budget.n_density_evals:
            text += f", {budget.n_density_evals:,} of the density"
        self._progress.update(self._task, completed=self._done, description=text)
