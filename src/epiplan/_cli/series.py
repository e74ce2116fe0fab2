"""`read`, `rt` and `growth`."""

import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import epiplan
from epiplan._cli import common


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="A table: CSV, TSV or a workbook.")]
ColumnOption = Annotated[str | None, _option("NAME", "The column of values; the row, if dates run across.")]
SerialMeanOption = Annotated[float | None, _option("DAYS", "The mean of the serial interval.")]


def _read_options(
    date_column: Annotated[str | None, _option("NAME", "The column of dates. Join parts: YEAR+WEEK.")] = None,
    where: Annotated[
        list[str] | None, _option("COLUMN=VALUE", "Keep these rows. Repeat a column to add up its values.")
    ] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    cumulative: Annotated[bool, typer.Option("--cumulative", help="The values are running totals.")] = False,
    sum_rows: Annotated[bool, typer.Option("--sum-rows", help="Add up the rows that share a date.")] = False,
    missing: Annotated[
        str | None, _option("unknown|zero", "What an empty cell or absent date means.")
    ] = None,
    since: Annotated[str | None, _option("DATE", "The first day to keep.")] = None,
    until: Annotated[str | None, _option("DATE", "The last day to keep.")] = None,
    backlog: Annotated[
        list[str] | None, _option("DATE", "Spread this day's count over earlier days.")
    ] = None,
    smooth: Annotated[int | None, _option("N", "Take the centred mean of N periods.")] = None,
    date_order: Annotated[str | None, _option("dmy|mdy|ymd", "How to read 03/04/2020.")] = None,
    decimal: Annotated[str | None, _option(".|,", "The decimal mark.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The text encoding, such as cp1252.")] = None,
    weeks: Annotated[str | None, _option("iso|mmwr", "Weeks run from Monday, or from Sunday.")] = None,
    date_marks: Annotated[
        str | None, _option("start|end|day", "The part of its period that a date is.")
    ] = None,
) -> None:
    """The options that every command on a data file takes."""


def _reading(function: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the options of the reader in place of a command's `**options`."""
    own = list(inspect.signature(function).parameters.values())[:-1]
    shared = inspect.signature(_read_options).parameters.values()
    function.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    function.__annotations__ |= _read_options.__annotations__
    return function


def _parsed(options: dict[str, Any]) -> dict[str, Any]:
    where: dict[str, list[str]] = {}
    for column, value in common.pairs(options["where"], "--where", "region=North", empty=True):
        where.setdefault(column, []).append(value)
    return options | {"where": where}


@common.command
@_reading
def read(
    file: FileArgument, column: ColumnOption = None, as_json: common.JsonOption = False, **options: Any
) -> None:
    """Print a data file as it is understood: start, end and value of each period."""
    from epiplan._api.result import jsonable
    from epiplan._report.render import printable

    table = epiplan.read(file, column, **_parsed(options))
    notes = table.attrs["notes"]
    for note in notes:
        typer.echo(f"Note: {printable(note)}", err=True)
    if as_json:
        common.print_json(jsonable({"format": 1, "periods": table.to_dict("records"), "warnings": notes}))
    else:
        table.to_csv(sys.stdout, index=False, lineterminator="\n", float_format="%.15g")


@common.command
@_reading
def rt(
    file: FileArgument,
    column: ColumnOption = None,
    serial_mean: SerialMeanOption = None,
    serial_sd: Annotated[float | None, _option("DAYS", "Its standard deviation.")] = None,
    serial_mean_error: Annotated[float, _option("DAYS", "The standard error of that mean.")] = 0,
    serial_sd_error: Annotated[float, _option("DAYS", "The standard error of that deviation.")] = 0,
    serial: Annotated[Path | None, _option("FILE", "Or a table of days and their chances.")] = None,
    imported: Annotated[str | None, _option("NAME", "The column of imported cases among them.")] = None,
    window: Annotated[int, _option("DAYS", "The time over which R is taken as constant.")] = 7,
    prior_mean: Annotated[float, _option("R", "The mean of the prior.")] = 5,
    prior_sd: Annotated[float, _option("R", "Its standard deviation.")] = 5,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    seed: common.IdleSeedOption = 0,
    **options: Any,
) -> None:
    """Estimate the reproduction number over time from new cases."""
    common.deliver(
        lambda: epiplan.rt(
            file,
            column,
            serial_mean=serial_mean,
            serial_sd=serial_sd,
            serial_mean_error=serial_mean_error,
            serial_sd_error=serial_sd_error,
            serial=serial,
            imported=imported,
            window=window,
            prior_mean=prior_mean,
            prior_sd=prior_sd,
            **_parsed(options),
        ),
        out or common.default_folder(file, "rt"),
        as_json,
    )


@common.command
@_reading
def growth(
    file: FileArgument,
    column: Annotated[list[str] | None, _option("NAME", "The column of cases. Repeat it for groups.")] = None,
    method: Annotated[str, _option("counts|cumulative", "Fit new counts, or running totals.")] = "counts",
    window: Annotated[int | None, _option("DAYS", "The days to fit: 14, or all from --since.")] = None,
    serial_mean: SerialMeanOption = None,
    serial_sd: Annotated[float, _option("DAYS", "Its standard deviation.")] = 0,
    serial_range: Annotated[
        tuple[float, float] | None, _option("LOW HIGH", "The range of that mean.")
    ] = None,
    contacts: Annotated[float | None, _option("N", "A person's contacts per day.")] = None,
    population: Annotated[list[str] | None, _option("COLUMN=N", "A group's size. Repeatable.")] = None,
    before: Annotated[tuple[str, str] | None, _option("FIRST LAST", "Earlier dates to compare with.")] = None,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    seed: common.IdleSeedOption = 0,
    **options: Any,
) -> None:
    """Estimate the growth rate and doubling time from new cases."""
    common.deliver(
        lambda: epiplan.growth(
            file,
            column or None,
            method=method,
            window=window,
            serial_mean=serial_mean,
            serial_sd=serial_sd,
            serial_range=serial_range,
            contacts=contacts,
            population=common.assignments(population, "--population", "old=16000") or None,
            before=before,
            **_parsed(options),
        ),
        out or common.default_folder(file, "growth"),
        as_json,
    )
