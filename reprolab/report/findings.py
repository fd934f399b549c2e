"""The contents of a study's report, before they are given a format.

Each *question*, which is an analysis such as accuracy or inference, returns `Findings`: warnings,
a summary, and chapters. The warnings and summaries are the *verdict*, which is printed and opens
the page. A chapter is a list of *blocks*: paragraphs, tables, pictures and folded groups of those.
A `Plan` is one case of the study with its files, and a *run* is a finished case.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from reprolab.drawing import style
from reprolab.drawing.style import Figure
from reprolab.study.plan import Plan

type Row = dict[str, Any]  # values by the name of their column
type Block = str | Table | Picture | Folded


@dataclass(frozen=True)
class Column:
    """How a table's column is headed for readers. Headings are plain text, never markup."""

    heading: str  # in words, with the unit unless the group gives it
    group: str = ""  # a heading above it, which spans neighbouring columns of the same group
    published: bool = False  # whether its values are quoted from a paper, and not computed here
    # Returns the text of a cell from its value and its row, in place of the usual rounding.
    format: Callable[[Any, Row], str] | None = None


@dataclass(frozen=True)
class Table:
    """A table for the page and for files. Empty tables and empty columns are left out of both.

    Its CSV file has every column, under its key in the rows, with all digits. The page, Markdown,
    LaTeX and the terminal *display* it, with headings in words and rounded numbers.

    Attributes
    ----------
    name
        Its path in the results folder, without a suffix.
    first_columns
        Columns that its CSV file always starts with. If there are any, it is written without rows.
    digits
        The significant digits that are displayed. A row with an interval gets as many as it needs.
    headings
        Each displayed column's heading, by its key. `display.py` has those that tables share.
    shown
        The keys of the columns to display, in order. By default, all are displayed. The swept
        settings, which tell the cases apart, follow "number" if that is among them.
    never_folded
        Whether the page shows it at once, however large it is.
    """

    name: str
    title: str
    caption: str
    rows: list[Row]
    first_columns: tuple[str, ...] = ()
    digits: int = 4
    headings: Mapping[str, str | Column] = field(default_factory=dict)
    shown: tuple[str, ...] = ()
    never_folded: bool = False


@dataclass(frozen=True)
class Picture:
    """A figure that a worker process draws later, and saves as `figures/<name>.png` and `.pdf`."""

    name: str
    caption: str
    draw: Callable[[list[Plan]], Figure]  # it gets all the study's plans, and must be picklable

    def save(self, plans: list[Plan], *paths: Path) -> None:
        style.save(lambda: self.draw(plans), *paths)


@dataclass(frozen=True)
class Folded:
    """Blocks that the page hides until the reader clicks on their title."""

    title: str
    blocks: list[Block]


@dataclass(frozen=True)
class Chapter:
    name: str  # its anchor in the page
    title: str
    blocks: list[Block]
    leading: bool = False  # whether it comes before the other chapters of all questions


@dataclass(frozen=True)
class Summary:
    """What a question asked, its answer, and how far to trust that, in whole sentences.

    Each sentence carries one finding, and can be understood without the rest of the report.
    """

    title: str  # such as "Statistics"
    question: list[str]
    answer: list[str]
    trust: list[str]  # the errors, checks and limits that bear on the answer
    # The sentences that a terminal prints in its place, if it only supports other summaries.
    brief: list[str] = field(default_factory=list)

    @property
    def parts(self) -> dict[str, list[str]]:
        """The sentences by the heading that readers see, without any part that is empty."""
        parts = {
            "Question": self.question,
            "Answer": self.answer,
            "How far to trust it": self.trust,
        }
        return {heading: sentences for heading, sentences in parts.items() if sentences}


@dataclass
class Findings:
    """What one question reports, or all of them together.

    Attributes
    ----------
    warnings
        Each starts in lower case, because it is printed after "Warning: ".
    cautioned_runs
        The numbers of the runs with a warning that bears on the answers to all questions.
    summaries
        One for each question, which the report opens with.
    definitions
        Sentences that captions repeat, so that a table stands alone in its own file. The page
        leaves them out, because its summaries already say the same.
    chapters
        The body of the page. Each table in them is also written to files.
    network_pictures
        A picture for each network, which is logged to MLflow and is not on the page.
    headline
        A few numbers for `metrics.json`, which `dvc metrics` shows.
    """

    warnings: list[str] = field(default_factory=list)
    cautioned_runs: list[int] = field(default_factory=list)
    summaries: list[Summary] = field(default_factory=list)
    definitions: list[str] = field(default_factory=list)
    chapters: list[Chapter] = field(default_factory=list)
    network_pictures: list[Picture] = field(default_factory=list)
    headline: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """Concatenate the findings of several questions, in the given order."""
        merged = cls()
        for part in parts:
            for name, contents in vars(part).items():
                if isinstance(contents, dict):
                    getattr(merged, name).update(contents)
                else:
                    getattr(merged, name).extend(contents)
        return merged

    def blocks_of_type[B](self, block_type: type[B]) -> list[B]:
        """Return all blocks of this type, including those that are folded."""
        blocks = (block for chapter in self.chapters for block in _flatten(chapter.blocks))
        return [block for block in blocks if isinstance(block, block_type)]

    @property
    def tables(self) -> list[Table]:
        """The tables that are written to files."""
        return [table for table in self.blocks_of_type(Table) if table.rows or table.first_columns]

    def with_tables(self, change: Callable[[Table], Table]) -> Self:
        """Return a copy in which each table is replaced by `change(table)`."""

        def changed(block: Block) -> Block:
            if isinstance(block, Folded):
                return replace(block, blocks=list(map(changed, block.blocks)))
            return change(block) if isinstance(block, Table) else block

        chapters = [replace(each, blocks=list(map(changed, each.blocks))) for each in self.chapters]
        return replace(self, chapters=chapters)


def _flatten(blocks: list[Block]) -> Iterator[Block]:
    for block in blocks:
        if isinstance(block, Folded):
            yield from _flatten(block.blocks)
        else:
            yield block
