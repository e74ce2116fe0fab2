"""The command line: a thin front on the public API.

Each module here registers its commands with `common.command`, and imports the API only inside them.
"""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pkgutil import iter_modules

from epiplan._cli import interrupts
from epiplan._errors import EpiplanError, InputError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    # What the libraries load is there to stay, so searching it for garbage only slows a short job.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="replace")
    with interrupts.handled():
        try:
            from epiplan._cli.common import application

            for module in iter_modules(__path__):
                import_module(f"{__name__}.{module.name}")
            application()(arguments, prog_name="epiplan")
        except Exception as error:
            interrupts.check()
            if os.environ.get("EPIPLAN_DEBUG"):
                raise
            sys.stderr.write(f"Error: {_explained(error)}\n")
            sys.exit(2 if isinstance(error, InputError) else 1)


def _explained(error: Exception) -> str:
    from epiplan._report.render import printable

    if isinstance(error, EpiplanError | OSError):
        return printable(str(error))
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Try a smaller model or fewer runs."
    return (
        f"{type(error).__name__}: {printable(str(error))}\n"
        "This is a fault in epiplan. Set EPIPLAN_DEBUG=1 to see where it happened."
    )
