"""`explore`."""

import sys
from typing import Annotated

import typer

import epiplan
from epiplan._cli import common
from epiplan._progress import listening


@common.command
def explore(
    scenario: common.ScenarioArgument,
    port: Annotated[
        int | None, typer.Option(metavar="N", help="By default 8765, or any that is free if that is taken.")
    ] = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen. 0.0.0.0 opens the page to the network.")
    ] = "127.0.0.1",
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
    fit: common.FitOption = None,
    changes: common.SetOption = None,
    seed: common.SeedOption = 0,
) -> None:
    """Open a page with sliders, on which to try values and plans."""
    browser = sys.stdout.isatty() and not no_browser
    with listening(lambda step: typer.echo(step, err=True)):
        epiplan.explore(
            common.load(scenario, changes), host=host, port=port, browser=browser, fit=fit, seed=seed
        )
