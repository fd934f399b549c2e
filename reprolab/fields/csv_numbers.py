"""Numbers as tables spell them: with a decimal point or comma, and perhaps in groups of digits."""

import re
from collections.abc import Iterable

# Spaces of any width, and apostrophes. \x92 is Windows' curly one, read as Latin-1.
_SPACERS = " \xa0\u2007\u2009\u200a\u202f'\u2019\u02bc\x92"
_PLAIN = re.compile(r"[+-]?(\d+(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}


def _spelling(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{_OTHER[mark]}{_SPACERS}])\d{{3}}((?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if mark == "." else ""
    ungrouped = rf"(\d+([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
    return re.compile(rf"[+-]?({ungrouped}|({grouped}{lakhs})([{mark}]\d*)?)", re.IGNORECASE)


_SPELLINGS = {mark: _spelling(mark) for mark in _OTHER}
_TO_PYTHON = {mark: str.maketrans(mark, ".", other + _SPACERS) for mark, other in _OTHER.items()}


def readings(cell: str) -> dict[str, float]:
    """The cell's value for each decimal mark that it may have. Text has none."""
    if _PLAIN.fullmatch(cell):
        return dict.fromkeys(_OTHER, float(cell))
    return {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(cell)
    }


def clues(cells: Iterable[tuple[str, dict[str, float]]]) -> set[tuple[str, str]]:
    """What cells with one reading show each mark to set off: "decimals" or "thousands"."""
    return {
        (mark, "decimals" if mark in found else "thousands")
        for cell, found in cells
        if len(found) == 1
        for mark in _OTHER
        if mark in cell
    }


def seems_grouped(cells: Iterable[str]) -> bool:
    """Whether a column whose points all stand before three digits looks like whole numbers.

    A format that writes 1.250 also writes 875.000, and one that writes 875 also writes 1.25.
    """
    digits = [cell.lstrip("+-") for cell in cells]
    whole = [len(cell) for cell in digits if cell.isdecimal()]
    is_padded = any(re.fullmatch(r"\d+\.\d\d0", cell) for cell in digits)
    return bool(whole) and max(whole) <= 3 and (is_padded or max(whole) == 3)


def decimal_mark(cell: str, shown: set[tuple[str, str]]) -> str | None:
    """For a cell such as 1,250, if the clues agree.

    A mark counts as grouping only where it is seen to group, since files do mix decimal marks.
    """
    own = "," if "," in cell else "."
    other = _OTHER[own]
    if shown and shown <= {(own, "decimals"), (other, "thousands")}:
        return own
    if (own, "thousands") in shown and shown <= {(own, "thousands"), (other, "decimals")}:
        return other
    return None
