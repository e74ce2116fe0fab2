"""`fit`."""

from typing import Annotated

import typer

import epiplan
from epiplan._cli import common


@common.command
def fit(
    scenario: common.ScenarioArgument,
    starts: Annotated[
        int | None, typer.Option(metavar="N", help="Search from this many points. [default: 8]")
    ] = None,
    posterior: Annotated[
        bool, typer.Option("--posterior", help="Sample the posterior: slower, but surer intervals.")
    ] = False,
    holdout: Annotated[
        float | None,
        typer.Option(
            metavar="DAYS", help="Test a forecast of this many last days; 0 for none. [default: 14]"
        ),
    ] = None,
    changes: common.SetOption = None,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    seed: common.SeedOption = 0,
) -> None:
    """Estimate the parameters marked `fit` from the data, with intervals."""
    common.deliver(
        lambda: epiplan.fit(
            common.load(scenario, changes), starts=starts, posterior=posterior, holdout=holdout, seed=seed
        ),
        out or common.default_folder(scenario, "fit"),
        as_json,
    )
