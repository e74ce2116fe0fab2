"""`reproduce`."""

from typing import Annotated

import typer

import epiplan
from epiplan._cli import common


@common.command
def reproduce(
    paper: Annotated[
        str,
        typer.Argument(metavar="PAPER", help="li2020, bianchin2022, mcquade2021, serra2022 or magirou2020."),
    ],
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    seed: common.IdleSeedOption = 0,
    workers: common.WorkersOption = None,
    scheduler: common.SchedulerOption = None,
) -> None:
    """Recompute a paper, and set each published value beside ours.

    This takes a few minutes, on every core. An experiment whose data file is missing is listed as not run.
    """
    common.deliver(
        lambda: epiplan.reproduce(paper, workers=workers, scheduler=scheduler),
        out or common.default_folder(paper, "reproduced"),
        as_json,
    )
