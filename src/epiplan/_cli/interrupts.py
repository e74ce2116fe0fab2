"""Ctrl-C ends any command promptly.

A solver may swallow KeyboardInterrupt, or turn it into an error or a failed solve. So the signal is
remembered, and a job that has not unwound within a moment is ended from outside.
"""

import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_GRACE_SECONDS = 1.0
_STATUS = 130
_interrupted = threading.Event()


def check() -> None:
    """Raise again an interrupt that was swallowed."""
    if _interrupted.is_set():
        raise KeyboardInterrupt


@contextmanager
def handled() -> Iterator[None]:
    # After a forced exit, the processes that tidy up the workers' locks would say so at length.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    earlier = signal.signal(signal.SIGINT, _on_interrupt)
    try:
        yield
    finally:
        if _interrupted.is_set():
            _leave()
        signal.signal(signal.SIGINT, earlier)


def _on_interrupt(*_: object) -> None:
    if not _interrupted.is_set():
        _interrupted.set()
        sys.stdout = sys.stderr = io.StringIO()  # solvers complain at length when interrupted
        timer = threading.Timer(_GRACE_SECONDS, _leave)
        timer.daemon = True
        timer.start()
        raise KeyboardInterrupt


def _leave() -> None:
    import multiprocessing

    from epiplan._files import WRITING

    with WRITING:
        for worker in multiprocessing.active_children():
            with suppress(OSError, ValueError):
                worker.terminate()
        show_cursor = b"\r\x1b[2K\x1b[?25h" if os.isatty(2) else b""
        os.write(2, show_cursor + b"Interrupted.\n")
        os._exit(_STATUS)
