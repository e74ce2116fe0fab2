"""The command line, run in this process."""

import pytest

from epiplan._cli import main


def status_of(*arguments):
    """Run one command, and return its exit status."""
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code
