"""Reading users' text files, and naming things in messages."""

import codecs
import math
import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

from reprolab.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FENCE = re.compile(r"\s*(```+|~~~+)\s*([A-Za-z]+)?\s*")


def read_text(path: Path, max_bytes: int | None = None, fallback: str | None = None) -> str:
    """Decode UTF-8, -16 or -32 with any line ends; `fallback` is the encoding to try last."""
    try:
        with path.open("rb") as file:
            raw = file.read(-1 if max_bytes is None else max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if max_bytes is not None and len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        if fallback is None:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}:{line}: not UTF-8 or UTF-16; save it as UTF-8") from None
        text = raw.decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if raw[:1] == b"\0" else "utf-8-sig"


def without_code_fence(text: str, source: object) -> str:
    """Blank out a Markdown code fence around the whole text, which keeps the lines' numbers."""
    if "```" not in text and "~~~" not in text:
        return text
    lines = text.split("\n")
    filled = [at for at, line in enumerate(lines) if line.strip()]
    fences = [at for at in filled if _FENCE.fullmatch(lines[at])]
    for at in fences:
        # A row of tildes may also underline a title.
        if at not in (filled[0], filled[-1]) and "`" in lines[at]:
            raise InputError(
                f"{source}:{at + 1}: has a Markdown code fence (```) among other text. Keep only "
                "what is inside the fence"
            )
    return "\n".join("" if at in fences else line for at, line in enumerate(lines))


def typographic_mark(text: str) -> str | None:
    """Name the first punctuation mark or symbol outside ASCII, as word processors put in."""
    for character in text:
        if not character.isascii() and unicodedata.category(character)[0] in "PS":
            return f"'{character}' ({unicodedata.name(character, 'unnamed').lower()})"
    return None


def suggest(word: str, known: Iterable[str]) -> str:
    """The nearest known word if one is near, then all of them."""
    names = list(known)
    nearest = get_close_matches(word, names, n=1)
    hint = f"did you mean '{nearest[0]}'? " if nearest else ""
    return f"{hint}Known: {', '.join(names)}"


def place(point: Iterable[float]) -> str:
    return f"({', '.join(f'{coordinate:g}' for coordinate in point)})"


def size(count: float) -> str:
    """Bytes."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if count >= scale:
            return f"{count / scale:,.1f} {unit}"
    return f"{count / 1e6:,.1f} MB"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def percent(value: float) -> str:
    """To two digits."""
    digits = 1 - math.floor(math.log10(value)) if 0 < value < math.inf else 0
    return f"{value:,.{max(digits, 0)}f}%" if abs(digits) < 8 else f"{value:.1e}%"
