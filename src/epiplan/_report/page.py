"""What a report is made of. Every string is plain text, and is escaped when it is shown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from epiplan._report.plots import Chart

Tone: TypeAlias = Literal["", "good", "bad", "warn", "strong", "faint"]


@dataclass(frozen=True)
class Fact:
    """A key figure."""

    label: str
    value: str
    note: str = ""
    tone: Tone = ""


@dataclass(frozen=True)
class Facts:
    items: Sequence[Fact]


@dataclass(frozen=True)
class Cell:
    """A table cell that stands out, has a small second line, or a bar filled to a share."""

    text: str
    tone: Tone = ""
    note: str = ""
    bar: float | None = None


@dataclass(frozen=True)
class Table:
    """The first `labels` columns are words, set to the left; the others are figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str | Cell]]
    caption: str = ""
    labels: int = 1

    def cells(self) -> list[list[Cell]]:
        return [[cell if isinstance(cell, Cell) else Cell(cell) for cell in row] for row in self.rows]

    def folded(self, title: str) -> "Table | Details":
        """Itself if it is short, and otherwise folded away under a title."""
        return self if len(self.rows) <= 14 else Details(f"{title} ({len(self.rows)} rows)", [self])


@dataclass(frozen=True)
class Notice:
    """A paragraph that must not be missed."""

    text: str
    tone: Tone = "warn"


@dataclass(frozen=True)
class Code:
    """Text to be copied as it is."""

    text: str


@dataclass(frozen=True)
class Details:
    """Blocks folded away until the reader asks for them."""

    title: str
    blocks: Sequence["Block"]


Block: TypeAlias = str | Facts | Table | Chart | Notice | Code | Details


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """A report. The lead and the `headline` blocks answer the question; the terminal shows those alone.

    `kind` names the job ("Stress test"). Sections without blocks are left out. The `terminal` blocks are
    printed whole after the headline, and appear nowhere else.
    """

    kind: str
    title: str
    lead: str
    headline: Sequence[Block] = ()
    sections: Sequence[Section] = ()
    tone: Tone = ""
    terminal: Sequence[Block] = ()

    def charts(self) -> Iterator[Chart]:
        for blocks in (self.headline, *(section.blocks for section in self.sections)):
            yield from _charts(blocks)


def _charts(blocks: Sequence[Block]) -> Iterator[Chart]:
    for block in blocks:
        if isinstance(block, Chart):
            yield block
        elif isinstance(block, Details):
            yield from _charts(block.blocks)
