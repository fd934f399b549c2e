"""The studies that a lab folder holds results of."""

from pathlib import Path

from reprolab.study.record import RECORD, Record, read_record


def recorded_studies(lab: Path) -> dict[str, Record]:
    """A copy of a results folder under another name is no study of its own."""
    records = {
        path.parent.name: read_record(path) for path in sorted(lab.glob(f"results/*/{RECORD}"))
    }
    return {name: record for name, record in records.items() if record["study"] == name}
