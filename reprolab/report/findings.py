"""What a question hands to the report: its lines of the verdict, and its chapters."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from reprolab.drawing import style
from reprolab.drawing.style import Figure
from reprolab.study.plan import Plan

type Row = dict[str, Any]
type Block = str | Table | Picture | Folded


@dataclass(frozen=True)
class Table:
    """One without rows is left out, and so is a column without values."""

    name: str  # its path in the results folder, without a suffix
    title: str
    caption: str
    rows: list[Row]
    first_columns: tuple[str, ...] = ()  # present even without a value; such a table always is
    digits: int = 4  # that are shown; CSV files hold all


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    draw: Callable[[list[Plan]], Figure]  # on a worker, given all plans of the study

    def save(self, plans: list[Plan], path: Path) -> None:
        style.save(lambda: self.draw(plans), path)


@dataclass(frozen=True)
class Folded:
    """Figures or tables that the page shows when asked."""

    title: str
    blocks: list[Block]


@dataclass(frozen=True)
class Chapter:
    name: str
    title: str
    blocks: list[Block]


@dataclass
class Findings:
    warnings: list[str] = field(default_factory=list)
    # The numbers of the runs with a warning that bears on the answers to all questions.
    cautioned: list[int] = field(default_factory=list)
    verdict: list[str] = field(default_factory=list)
    chapters: list[Chapter] = field(default_factory=list)
    of_networks: list[Picture] = field(default_factory=list)  # for MLflow, and not on the page
    headings: dict[str, str] = field(default_factory=dict)  # for the columns of its tables
    headline: dict[str, Any] = field(default_factory=dict)  # a few numbers, for `dvc metrics`

    @classmethod
    def joined(cls, several: Iterable[Self]) -> Self:
        whole = cls()
        for findings in several:
            for name, held in vars(findings).items():
                ours = getattr(whole, name)
                setattr(whole, name, ours | held if isinstance(held, dict) else ours + held)
        return whole

    def every[B](self, kind: type[B]) -> list[B]:
        blocks = (block for chapter in self.chapters for block in unfolded(chapter.blocks))
        return [block for block in blocks if isinstance(block, kind)]

    @property
    def tables(self) -> list[Table]:
        return [table for table in self.every(Table) if table.rows or table.first_columns]

    @property
    def text(self) -> str:
        """A sentence a line. What follows the empty line is for those who ask."""
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*warnings, *self.verdict, "", *self.every(str)]) + "\n"


def unfolded(blocks: list[Block]) -> Iterator[Block]:
    for block in blocks:
        yield from unfolded(block.blocks) if isinstance(block, Folded) else [block]
