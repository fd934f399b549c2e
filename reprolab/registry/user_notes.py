"""Put reprolab's text into an MLflow description, and keep whatever a user has written there.

Our text ends with a comment, which MLflow does not show, that has the text's length and hash. While
these match, the text is ours to replace, and notes before or after it stay. Once a user has edited
it, it is theirs: it stays too, and ours is added below when there is something new to say.
"""

import re
from itertools import accumulate

from reprolab.base.files import fingerprint

_MARKER = "\n<!-- reprolab wrote the {} characters above ({}). Your own notes are kept. -->"
_MARKER_PATTERN = re.compile(r"\n<!-- reprolab wrote the (\d+) characters above \((\w+)\)[^>]*-->")
_SEPARATOR = "\n\n---\n\n"
_CUT_NOTICE = "\nMLflow limits a description's length. The report and metrics.md have the rest.\n"
_ROOM_FOR_NOTES = 500  # characters; MLflow would refuse any edit of a description that is full
_ROOM_FOR_MARKER = 100


def merge(description: str, blocks: list[str], limit: int) -> str:
    """Return the description with our `blocks` of text, as many as fit in `limit` characters."""
    before, after = description, ""
    if markers := list(_MARKER_PATTERN.finditer(description)):
        marker = markers[-1]
        length, written_hash = int(marker[1]), marker[2]
        start = max(0, marker.start() - length)
        if fingerprint(description[start : marker.start()]) == written_hash:
            before, after = description[:start], description[marker.end() :]
        elif fingerprint(_fit(blocks, length)) == written_hash:
            return description  # it is edited, and we have nothing new to say
        else:
            before = description[: marker.start()] + description[marker.end() :] + _SEPARATOR
    elif description:
        before += _SEPARATOR
    room = limit - len(before) - len(after) - _ROOM_FOR_MARKER
    text = _fit(blocks, min(room, limit - _ROOM_FOR_NOTES))
    merged = before + text + _MARKER.format(len(text), fingerprint(text)) + after
    return merged if len(merged) <= limit else description


def _fit(blocks: list[str], length: int) -> str:
    """Join the first blocks, as many as fit in this length together with a notice of the cut."""
    if len(whole := "".join(blocks)) <= length:
        return whole
    beginnings = accumulate(blocks, initial="")
    fitting = [text for text in beginnings if len(text) + len(_CUT_NOTICE) <= length]
    return fitting[-1] + _CUT_NOTICE if fitting else ""
