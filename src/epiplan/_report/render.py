"""A page as one HTML file that opens offline, as a fragment of another page, or as text for a terminal."""

import io
import re
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

from epiplan import __version__
from epiplan._report.page import Block, Code, Facts, Notice, Page, Table

_TERMINAL_ROWS = 16
_TERMINAL_STYLES = {"good": "green", "bad": "red", "warn": "yellow", "strong": "bold", "faint": "dim"}


def document(page: Page, warnings: Sequence[str]) -> str:
    """The whole report."""
    from plotly.offline import get_plotlyjs

    plotly = get_plotlyjs() if any(page.charts()) else ""
    sections = [section for section in page.sections if section.blocks]
    return str(_macros().document(page, sections, warnings, plotly, __version__))


def overview(page: Page, warnings: Sequence[str]) -> str:
    """The head of the report, with its styles and without scripts, for a notebook."""
    return str(_macros().overview(page, warnings))


def fragment(blocks: Sequence[Block]) -> str:
    """Blocks for a page that already has the assets, inside an element of class `epiplan`."""
    return str(_macros().blocks(blocks))


def asset(name: str) -> str:
    return files("epiplan._report").joinpath("assets", name).read_text(encoding="utf-8")


@cache
def _macros() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["kind"] = lambda block: "str" if isinstance(block, str) else type(block).__name__
    return environment.from_string(asset("report.html.jinja"), globals={"asset": asset}).module


def printable(text: str) -> str:
    """Text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", " ", text)


def show(page: Page, warnings: Sequence[str], console: Any) -> None:
    """Print the head of the report on a Rich console."""
    console.print(_styled(page.title, "strong"))
    console.print(_styled(page.lead))
    for blocks, most_rows in ((page.headline, _TERMINAL_ROWS), (page.terminal, 10_000)):
        for block in blocks:
            if (shown := _for_terminal(block, most_rows)) is not None:
                console.print()
                console.print(shown, soft_wrap=isinstance(block, Code))
    if warnings:
        console.print()
    for warning in warnings:
        console.print(_styled(f"Warning: {warning}", "warn"))


def text(page: Page, warnings: Sequence[str]) -> str:
    from rich.console import Console

    buffer = io.StringIO()
    show(page, warnings, Console(file=buffer, width=100, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def _styled(words: str, tone: str = "") -> Any:
    from rich.text import Text

    return Text(printable(words), _TERMINAL_STYLES.get(tone, ""))


def _for_terminal(block: Block, most_rows: int) -> Any:
    from rich.table import Table as Grid

    if isinstance(block, str):
        return _styled(block)
    if isinstance(block, Notice):
        return _styled(block.text, block.tone)
    if isinstance(block, Code):
        return _styled(block.text)
    if isinstance(block, Facts):
        grid = Grid.grid(padding=(0, 2))
        for fact in block.items:
            grid.add_row(
                _styled(fact.label), _styled(fact.value, fact.tone or "strong"), _styled(fact.note, "faint")
            )
        return grid
    if isinstance(block, Table):
        more = len(block.rows) - most_rows
        grid = Grid(box=None, pad_edge=False, caption=f"and {more} more rows" if more > 0 else None)
        for index, name in enumerate(block.header):
            grid.add_column(
                _styled(name), justify="left" if index < block.labels else "right", overflow="fold"
            )
        for row in block.cells()[:most_rows]:
            grid.add_row(
                *(_styled(cell.text + f" ({cell.note})" * bool(cell.note), cell.tone) for cell in row)
            )
        return grid
    return None
