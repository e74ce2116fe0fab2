"""How long jobs say what they are doing. Silent unless a front listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def tell(message: str) -> None:
    """Report a step of the job in hand."""
    if listener := _listener.get():
        listener(message)


@contextmanager
def listening(listener: Callable[[str], None] | None) -> Iterator[None]:
    """Send progress to `listener` meanwhile; None silences the steps of an inner job."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
