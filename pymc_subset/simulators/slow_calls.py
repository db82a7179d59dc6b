"""Show a call that runs far longer than the others, while it still runs."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator

_log = logging.getLogger("pymc_subset")

# Iterative solvers vary by a factor of a few. A call is slow at this many times the mean.
_SLOW_FACTOR = 20
# A shorter wait can be a worker's start or a busy machine, and troubles nobody.
_SHORTEST_SLOW_SECONDS = 10.0
# The wait after which a call is shown if there is none to compare it with.
_FIRST_CALL_SECONDS = 600.0
# Also how soon Ctrl-C is noticed on a platform where it does not end a wait.
SECONDS_BETWEEN_LOOKS = 0.2


class CallTimes:
    """How long a solver's calls have taken, and when it last made progress."""

    def __init__(self) -> None:
        self._count = 0
        self._total = 0.0
        self.restart()

    @property
    def mean(self) -> float | None:
        return self._total / self._count if self._count else None

    def add(self, seconds: float) -> None:
        self._count += 1
        self._total += seconds

    def restart(self) -> None:
        """Begin to wait."""
        self._since, self._is_shown = time.monotonic(), False

    def look(self, running: Callable[[], str]) -> None:
        """Log what is `running` if nothing has finished for long. A batch always ends up waiting for a hang."""
        mean, waited = self.mean, time.monotonic() - self._since
        limit = _FIRST_CALL_SECONDS if mean is None else max(_SLOW_FACTOR * mean, _SHORTEST_SLOW_SECONDS)
        if waited > limit and not self._is_shown:
            self._is_shown = True
            others = "No call has finished yet" if mean is None else f"Other calls took {mean:.2g} s on average"
            _log.warning(
                f"Waiting for {waited:.0f} s for {running()}. {others}. If it hangs, give the solver a time limit, "
                "such as subprocess.run(..., timeout=)."
            )

    @contextlib.contextmanager
    def watching(self, running: Callable[[], str]) -> Iterator[None]:
        """Keep looking from another thread, while this one is inside the solver."""
        over = threading.Event()

        def watch() -> None:
            while not over.wait(SECONDS_BETWEEN_LOOKS):
                self.look(running)

        thread = threading.Thread(target=watch, name="pymc_subset slow calls", daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()
