"""Turns plain text into LaTeX that displays it, and that pdfLaTeX compiles with no package.

The text may be a user's, so none of it is ever run as a command. The result is pure ASCII.
"""

import re
import unicodedata

_TEXT_COMMANDS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": "{`}",
    # At the start of a row, these two would be read as options of the `\\` before them.
    "[": "{[}",
    "*": "{*}",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{LEFT SINGLE QUOTATION MARK}": "`",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{LEFT DOUBLE QUOTATION MARK}": "``",
    "\N{RIGHT DOUBLE QUOTATION MARK}": "''",
    "ß": r"\ss{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
}
_MATH_COMMANDS = {
    "±": r"\pm",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{MINUS SIGN}": "-",
    "·": r"\cdot",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "∇": r"\nabla",
    "∂": r"\partial",
    "∫": r"\int",
    "√": r"\surd",
    "→": r"\to",
    "‖": r"\|",
    "°": r"^\circ",
    "ε": r"\varepsilon",
    "λ": r"\lambda",  # Unicode spells it "lamda"
    "Λ": r"\Lambda",
    "ς": r"\varsigma",
}
# The other Greek letters that TeX has a command for. The rest look like Latin letters.
_GREEK_NAME = re.compile(
    "GREEK (?:SMALL LETTER (ALPHA|BETA|GAMMA|DELTA|ZETA|ETA|THETA|IOTA|KAPPA|MU|NU|XI|PI|RHO|SIGMA"
    "|TAU|UPSILON|PHI|CHI|PSI|OMEGA)|CAPITAL LETTER (GAMMA|DELTA|THETA|XI|PI|SIGMA|UPSILON|PHI|PSI"
    "|OMEGA))"
)
# The commands for Unicode's combining accents, from the grave accent to the cedilla.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
# A number with an exponent, as Python prints it.
_SCIENTIFIC = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?e[+-]\d{2,3})(?!\w)")
_MAX_UNBROKEN_CHARACTERS = 20  # a longer word may break anywhere, or it could leave its column


def escape(text: str) -> str:
    """Return LaTeX for this text, on one line. Numbers such as 1e-05 are set as mathematics."""
    return " ".join(map(_escape_word, unicodedata.normalize("NFC", text).split()))


def number(text: str, italic: bool = False) -> str:
    """Set a formatted number, such as "-1.5e-05" or "inf", as mathematics where it needs that."""
    if re.fullmatch(r"[\d.]*", text):
        return rf"\textit{{{text}}}" if italic and text else text
    if not re.fullmatch(r"-?(inf|[\d.]+(e[+-]\d+)?)", text):
        return escape(text)
    mantissa, _, exponent = text.partition("e")
    formula = mantissa.replace("inf", r"\infty")
    if exponent:
        formula += rf"{{\times}}10^{{{int(exponent)}}}"
    return rf"$\mathit{{{formula}}}$" if italic else f"${formula}$"


def _escape_word(word: str) -> str:
    is_long = len(word) > _MAX_UNBROKEN_CHARACTERS or "[U+" in "".join(map(_escape_character, word))
    pieces: list[str] = []
    for index, part in enumerate(_SCIENTIFIC.split(word)):  # numbers are at the odd indices
        pieces += [number(part)] if index % 2 else map(_escape_character, part)
    return (r"\allowbreak{}" if is_long else "").join(pieces)


def _escape_character(character: str) -> str:
    if character in _TEXT_COMMANDS:
        return _TEXT_COMMANDS[character]
    if character.isascii() and character.isprintable():
        return character
    if character in _MATH_COMMANDS:
        return f"${{{_MATH_COMMANDS[character]}}}$"
    if greek := _GREEK_NAME.fullmatch(unicodedata.name(character, "")):
        return f"$\\{greek[1].lower() if greek[1] else greek[2].capitalize()}$"
    base, *accents = list(unicodedata.normalize("NFD", character))
    if accents and all(accent in _ACCENTS for accent in accents):
        latex = _escape_character(base)
        for accent in accents:
            latex = f"\\{_ACCENTS[accent]}{{{latex}}}"
        return latex
    plain = unicodedata.normalize("NFKC", character)  # such as "2" for a superscript 2
    if plain != character:
        style = unicodedata.decomposition(character).partition(" ")[0]
        command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(style, "")
        return f"{command}{{{''.join(map(_escape_character, plain))}}}"
    return f"{{[U+{ord(character):04X}]}}"  # the standard fonts lack it
