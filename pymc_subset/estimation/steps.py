"""The stages that a run has tried, with what each cost and how it ended."""

from __future__ import annotations

import logging
from dataclasses import dataclass

_log = logging.getLogger("pymc_subset")


@dataclass
class Step:
    name: str
    calls: int = 0
    outcome: str = "It did not finish."


class StepLog:
    """A step lasts until the next one begins, so every call belongs to exactly one.

    Only the log of the user's own run ``is_reported`` through `logging`, and not that of a run inside it.
    """

    def __init__(self, is_reported: bool = False) -> None:
        self.rows: list[Step] = []
        self._is_reported, self._is_open = is_reported, False

    def begin(self, name: str) -> None:
        """A step of this name that is still under way goes on."""
        if not (self._is_open and self.rows[-1].name == name):
            self.close()
            self.rows.append(Step(name))
            self._is_open = True

    def charge(self, calls: int) -> None:
        if self.rows:
            self.rows[-1].calls += calls

    def note(self, outcome: str) -> None:
        """Say in a sentence how the present step has ended. A later note replaces this one."""
        if self._is_open:
            self.rows[-1].outcome = outcome

    def close(self) -> None:
        if self._is_open and self._is_reported:
            step = self.rows[-1]
            _log.info("%s, %d calls: %s", step.name, step.calls, step.outcome)
        self._is_open = False
