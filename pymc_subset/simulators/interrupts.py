"""Let a worker process finish its call after the first Ctrl-C, which a terminal sends to every process."""

import contextlib
import multiprocessing
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_may_ignore = False


@contextlib.contextmanager
def surviving_ctrl_c() -> Iterator[None]:
    """In a pool's worker, ignore one Ctrl-C. A handler that the user has set is left alone."""
    global _may_ignore
    is_worker = multiprocessing.parent_process() is not None and threading.current_thread() is threading.main_thread()
    if is_worker and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        # The handler stays, since a worker that dies between calls takes the pool's other workers with it.
        signal.signal(signal.SIGINT, _handle)
    _may_ignore = True
    try:
        yield
    finally:
        _may_ignore = False


def _handle(number: int, frame: FrameType | None) -> None:
    global _may_ignore
    if _may_ignore:
        _may_ignore = False
    elif not _is_between_calls(frame):
        raise KeyboardInterrupt


def _is_between_calls(frame: FrameType | None) -> bool:
    """Whether the pool's own loop is running, rather than a call that someone submitted."""
    while frame is not None and frame.f_globals.get("__name__", "").startswith("multiprocessing."):
        frame = frame.f_back
    return frame is not None and frame.f_globals.get("__name__") == "concurrent.futures.process"
