"""Failed samples as the notes of a run, from which `tables/failures.csv` is built."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import astuple

from reprolab.base.arrays import within
from reprolab.study.failures import FailedSample

_PREFIX = "failures."
_MAX_NOTE_LENGTH = 5000  # characters that a tag in MLflow holds


def failures_as_notes(source: str, failed: Sequence[FailedSample]) -> dict[str, str]:
    """Return notes that list these samples. Each question gives its own name as the `source`."""
    text = "".join(json.dumps(astuple(sample)) + "\n" for sample in failed)
    return {
        f"{_PREFIX}{source}.{number:05}": text[start : start + _MAX_NOTE_LENGTH]
        for number, start in enumerate(range(0, len(text), _MAX_NOTE_LENGTH))
    }


def failures_in_notes(notes: Mapping[str, str]) -> list[FailedSample]:
    """Return the failed samples of every source."""
    text = "".join(piece for _, piece in sorted(within(notes, _PREFIX).items()))
    return [FailedSample(*json.loads(line)) for line in text.splitlines()]
