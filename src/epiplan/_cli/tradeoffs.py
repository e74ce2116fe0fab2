"""`frontier` and `sweep`."""

from typing import Annotated

import typer

import epiplan
from epiplan._cli import common
from epiplan._errors import InputError


@common.command
def frontier(
    scenario: common.ScenarioArgument,
    x: Annotated[str, typer.Option("--x", metavar="NAME", help="A cost or an outcome.")],
    y: Annotated[str, typer.Option("--y", metavar="NAME", help="The one to trade it against.")],
    points: Annotated[int, typer.Option(metavar="N", help="The most plans on the curve.")] = 12,
    maximise: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="More of this figure is better, not less.")
    ] = None,
    starts: common.StartsOption = None,
    fit: common.FitOption = None,
    changes: common.SetOption = None,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    seed: common.SeedOption = 0,
    workers: common.WorkersOption = None,
    scheduler: common.SchedulerOption = None,
) -> None:
    """Trace the trade-off curve between two costs or outcomes, keeping each point's plan."""
    common.deliver(
        lambda: epiplan.frontier(
            common.load(scenario, changes),
            x,
            y,
            points=points,
            maximise=maximise or (),
            starts=starts,
            fit=fit,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
        ),
        out or common.default_folder(scenario, "frontier"),
        as_json,
    )


@common.command
def sweep(
    scenario: common.ScenarioArgument,
    over: Annotated[
        list[str],
        typer.Option(metavar="NAME=VALUES", help="A,B,C or FIRST:LAST:COUNT, perhaps with :log. Repeatable."),
    ],
    policy: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="By default, optimal: plan anew. Repeatable.")
    ] = None,
    starts: common.StartsOption = None,
    fit: common.FitOption = None,
    changes: common.SetOption = None,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    seed: common.SeedOption = 0,
    workers: common.WorkersOption = None,
    scheduler: common.SchedulerOption = None,
) -> None:
    """Plan or simulate over a grid of values.

    Each run is stored as it ends. After an interruption, give the same command again to resume.
    """
    grid = dict(common.pairs(over, "--over", "beta=0.2,0.3"))
    if len(grid) < len(over):
        raise InputError("each name needs one list of values", "Write, say, --over beta=0.2,0.3.", "--over")
    folder = out or common.default_folder(scenario, "sweep")
    common.deliver(
        lambda: epiplan.sweep(
            common.load(scenario, changes),
            grid,
            policies=policy or "optimal",
            starts=starts,
            fit=fit,
            seed=seed,
            store=folder / "store",
            workers=workers,
            scheduler=scheduler,
        ),
        folder,
        as_json,
    )
