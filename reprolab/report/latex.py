"""Sets a report's table in LaTeX, so that it fits a portrait page and needs no package.

`to_tabular` gives one box, for a paper's own `table` environment. `to_float` gives the whole
environment, with a caption and a label. A table that is too wide gets a smaller font, and is then
split into *panels*: tables below each other, each with the columns that identify the rows and some
of the others. Sizes are estimated here, in em, from the widths of Computer Modern's characters.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePosixPath

from reprolab.report.display import DisplayedColumn, DisplayedTable, display, full_caption
from reprolab.report.findings import Table
from reprolab.report.latex_text import escape, number


@dataclass(frozen=True)
class _FontSize:
    command: str
    em_per_line: float
    lines_per_float: int  # which leaves room on the page for a caption of ten lines


# What fits on a page of the class `article`, whether its text is set in 10, 11 or 12 pt.
_FONT_SIZES = (
    _FontSize(r"\small", 35.5, 28),
    _FontSize(r"\footnotesize", 38.5, 31),
    _FontSize(r"\scriptsize", 42.0, 39),
)
_COLUMN_GAP_EM = 0.9
_MAX_TEXT_EM = 18.0  # longer text is wrapped
_MIN_HEADING_EM = 4.0  # a heading is not wrapped into narrower lines
_MAX_PENDING_FLOATS = 12  # LaTeX fails if more than 18 wait for a page, in its older releases

# A float is shrunk if it is still too wide, as in a page of two columns, and graphicx is loaded.
_FLOAT = r"""\begin{table}[htbp]
\centering
%(caption)s
\smallskip
\sbox0{%(body)s}%%
\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi
\usebox0
\end{table}
"""


def to_tabular(table: Table) -> str:
    """Return the table as one box, with its title and caption in a comment."""
    size, panels = _fit(display(table))
    if sum(map(_line_count, panels)) > size.lines_per_float:  # a box cannot continue on a new page
        size = _FONT_SIZES[-1]
    comment = escape(f"{table.title}. {full_caption(table)}")
    return f"% {comment}\n{_stack(size, panels)}%\n"


def to_float(table: Table, study: str) -> str:
    """Return a `table` environment, followed by continuations if one page cannot hold it."""
    size, panels = _fit(display(table))
    label = re.sub("[^A-Za-z0-9]+", "-", f"{study}-{PurePosixPath(table.name).name}")
    # LaTeX numbers the table itself.
    title = escape(re.sub(r"^Table \d+[.:] ", "", table.title).rstrip("."))
    text = f"{title}. {escape(full_caption(table))}".strip()
    floats = []
    for index, page in enumerate(_pages(panels, size.lines_per_float)):
        if index == 0:
            caption = rf"\caption[{{{title}}}]{{{text}}}\label{{tab:{label}}}"
        else:
            caption = rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued).}}"
        if index and index % _MAX_PENDING_FLOATS == 0:
            floats.append("\\clearpage\n")
        floats.append(_FLOAT % {"caption": caption, "body": _stack(size, page)})
    return "".join(floats)


def _fit(table: DisplayedTable) -> tuple[_FontSize, list[DisplayedTable]]:
    """Return the largest font size that gives the fewest panels that fit, and those panels."""
    options = [(size, table.panels(_width, size.em_per_line)) for size in _FONT_SIZES]
    fitting = [
        (size, panels) for size, panels in options if max(map(_width, panels)) <= size.em_per_line
    ]
    return min(fitting or options[-1:], key=lambda option: len(option[1]))


def _pages(panels: list[DisplayedTable], max_lines: int) -> Iterator[list[DisplayedTable]]:
    """Share the panels' rows among pages. A panel is cut only if it exceeds a page by itself."""
    page: list[DisplayedTable] = []
    for part in (part for panel in panels for part in _cut(panel, max_lines)):
        if page and sum(map(_line_count, [*page, part])) > max_lines:
            yield page
            page = []
        page.append(part)
    yield page


def _cut(panel: DisplayedTable, max_lines: int) -> Iterator[DisplayedTable]:
    start = 0
    for end in range(2, len(panel.rows) + 1):
        if end - start > 1 and _line_count(panel.sliced(start, end)) > max_lines:
            yield panel.sliced(start, end - 1)
            start = end - 1
    yield panel.sliced(start, None)


def _line_count(panel: DisplayedTable) -> int:
    """Estimate a panel's height in lines, with two for its rules."""
    headings = max((len(_heading_lines(column)) for column in panel.columns), default=0)
    groups = max((len(_group_lines(*group)) for group in panel.groups), default=0)
    # Ragged lines are about four fifths full.
    widths = (max(map(_em, row)) for row in panel.rows)
    body = sum(1 if em <= _MAX_TEXT_EM else math.ceil(em / (0.8 * _MAX_TEXT_EM)) for em in widths)
    return 2 + groups + headings + body


@lru_cache(maxsize=4096)
def _em(text: str) -> float:
    """Estimate the width of a text, and rather too large than too small."""

    def width(character: str) -> float:
        if not character.isascii():
            return 1.0 if ord(character) < 0x400 or "U+" not in escape(character) else 5.0
        if character in " .,:;!'()[]|ijlft":
            return 0.37
        if character in "mwMW%#&@+=<>":
            return 1.0 if character.isupper() else 0.84
        return 0.79 if character.isupper() else 0.5 if character.isdigit() else 0.53

    exponents = len(re.findall(r"\de[+-]\d", text))  # each becomes a power of ten
    return sum(map(width, text)) + 0.9 * exponents + 0.3 * text.startswith("-")


def _wrap(text: str, em: float) -> list[str]:
    """Break a heading into lines of this width, or that of its longest word if that is not huge."""
    words = []
    for word in text.split():
        step = len(word) if _em(word) <= _MAX_TEXT_EM else int(_MAX_TEXT_EM / max(map(_em, word)))
        words += [word[start : start + step] for start in range(0, len(word), step)]
    em = max([em, *map(_em, words)])
    lines = words[:1]
    for word in words[1:]:
        if _em(f"{lines[-1]} {word}") <= em:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def _heading_lines(column: DisplayedColumn) -> list[str]:
    return _wrap(column.heading, max(_cells_width(column), _MIN_HEADING_EM))


def _group_lines(group: str, columns: list[DisplayedColumn]) -> list[str]:
    return _wrap(group, sum(map(_column_width, columns)) - _COLUMN_GAP_EM)


def _cells_width(column: DisplayedColumn) -> float:
    return min(max(map(_em, column.cells), default=0), _MAX_TEXT_EM)


def _column_width(column: DisplayedColumn) -> float:
    return max([_cells_width(column), *map(_em, _heading_lines(column))]) + _COLUMN_GAP_EM


def _width(panel: DisplayedTable) -> float:
    return sum(
        max(
            sum(map(_column_width, columns)),
            max(map(_em, _group_lines(group, columns)), default=0) + _COLUMN_GAP_EM,
        )
        for group, columns in panel.groups
    )


def _stack(size: _FontSize, panels: list[DisplayedTable]) -> str:
    """Return one box with these panels below each other."""
    body = "\\\\\n\\noalign{\\medskip}\n".join(map(_tabular, panels))
    if len(panels) > 1:
        body = f"\\begin{{tabular}}{{@{{}}l@{{}}}}\n{body}\n\\end{{tabular}}"
    return f"{{{size.command}\\setlength{{\\tabcolsep}}{{{_COLUMN_GAP_EM / 2}em}}%\n{body}}}"


def _tabular(panel: DisplayedTable) -> str:
    alignments = ["l" if column.is_text else "r" for column in panel.columns]
    rule = r"\noalign{\smallskip}\hline\noalign{\smallskip}"
    lines = [rf"\begin{{tabular}}{{{''.join(alignments) or 'l'}}}", r"\hline\noalign{\smallskip}"]
    if panel.has_groups:
        titles, underlines = [], []
        for group, columns in panel.groups:
            span = rf"\multicolumn{{{len(columns)}}}{{c}}"
            titles.append(f"{span}{{{_stacked_lines(_group_lines(group, columns), 'c')}}}")
            underlines.append(span + (r"{\hrulefill}" if group else "{}"))
        lines += [" & ".join(titles) + r" \\[-1.7ex]", " & ".join(underlines) + r" \\"]
    headings = map(_stacked_lines, map(_heading_lines, panel.columns), alignments)
    lines += [" & ".join(headings) + r" \\", rule]
    lines += [" & ".join(map(_cell, panel.columns, row)) + r" \\" for row in panel.rows]
    return "\n".join([*lines, r"\noalign{\smallskip}\hline", r"\end{tabular}"])


def _stacked_lines(lines: list[str], alignment: str) -> str:
    text = r"\\".join(map(escape, lines))
    if len(lines) < 2:
        return text
    return rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}{text}\end{{tabular}}"


def _cell(column: DisplayedColumn, text: str) -> str:
    if _em(text) <= _MAX_TEXT_EM and not column.is_text:
        return number(text, italic=column.published)
    latex = rf"\textit{{{escape(text)}}}" if column.published else escape(text)
    if _em(text) <= _MAX_TEXT_EM:
        return latex
    return rf"\parbox[t]{{{_MAX_TEXT_EM:g}em}}{{\raggedright {latex}\strut}}"
