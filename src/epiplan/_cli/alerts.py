"""`alerts`."""

from typing import Annotated

import typer

import epiplan
from epiplan._cli import common


@common.command
def alerts(
    scenario: common.ScenarioArgument,
    indicator: Annotated[
        str | None,
        typer.Option(
            metavar="EXPRESSION", help="What is observed. By default, what the first limit watches."
        ),
    ] = None,
    levels: Annotated[int, typer.Option(metavar="N", help="The most levels that there may be.")] = 4,
    every: Annotated[
        float | None, typer.Option(metavar="DAYS", help="The days between reviews. Weekly by default.")
    ] = None,
    lag: Annotated[float, typer.Option(metavar="DAYS", help="How late the indicator is known.")] = 0,
    min_stay: Annotated[float, typer.Option(metavar="DAYS", help="The fewest days at a level.")] = 0,
    risk: Annotated[
        float, typer.Option(metavar="SHARE", help="Break a limit in at most this share of futures.")
    ] = 0.05,
    nominal: Annotated[
        bool, typer.Option("--nominal", help="Choose the levels for the assumed values alone, at any risk.")
    ] = False,
    fit: common.FitOption = None,
    changes: common.SetOption = None,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    seed: common.SeedOption = 0,
) -> None:
    """Derive alert levels: when to enter each, when to leave it, and its measures.

    The exit status is 3 if no levels are found that keep within the limits.
    """
    common.deliver(
        lambda: epiplan.alerts(
            common.load(scenario, changes),
            indicator,
            levels=levels,
            every=every,
            lag=lag,
            min_stay=min_stay,
            risk=None if nominal else risk,
            fit=fit,
            seed=seed,
        ),
        out or common.default_folder(scenario, "alerts"),
        as_json,
    )
