"""reprolab verify"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from reprolab.base.files import exclusive
from reprolab.base.provenance import environment
from reprolab.base.source import source_fingerprint
from reprolab.errors import InputError
from reprolab.pipeline.comparison import (
    Finding,
    changes,
    compare_numbers,
    compare_runs,
    timing_ratios,
)
from reprolab.pipeline.verification import check_files, read_again, recompute, smallest
from reprolab.pipeline.workers import Workers
from reprolab.spec.model import identity, read_stored
from reprolab.study.record import RECORD, Record, RunRecord, made, read_record
from reprolab.study.revisions import outdated


def main(
    study: str, everything: bool, against: Path | None, workers: int | None, scheduler: str | None
) -> int:
    path = _find_record(study)
    record = read_record(path)
    outcomes: Counter[str] = Counter()

    def say(findings: Iterator[Finding]) -> None:
        for finding in findings:
            outcomes[finding.outcome] += 1
            text = ": ".join(filter(None, (finding.subject, finding.detail)))
            print(f"  {finding.outcome:17}{text}", flush=True)

    if path.name == RECORD and (path.parent / "plan").is_dir():
        print(f"Stored files, against {path}:")
        say(_files(path.parent, record))
    shared = against or Path("records", f"{record['study']}.json")
    if (against or shared.is_file()) and shared.resolve() != path.resolve():
        print(f"This record, against {shared}:")
        say(_between(read_record(shared), record))

    runs = record["runs"] if everything else [smallest(record)]
    print(
        f"Recomputing {len(runs)} of {len(record['runs'])} network(s), data included:", flush=True
    )
    with Workers(workers, scheduler) as pool:
        again = recompute(record, runs, path.parent, pool)
    say(finding for pair in zip(runs, again, strict=True) for finding in compare_runs(*pair))

    ratios = [ratio for pair in zip(runs, again, strict=True) for ratio in timing_ratios(*pair)]
    print(
        f"  Timings, which are not judged: {min(ratios):.2g} to {max(ratios):.2g} of the record's."
    )
    if note := outdated(made(record)):
        print(f"The record was {note}")
    now = environment() | {"code": source_fingerprint()}
    then = {name: runs[0]["provenance"].get(name) for name in now}
    then["code"] = record["code"].get("source", "of release 0.1")
    print(
        "Changed since the record:",
        *(changes(then, now) or ["nothing in the code, packages or machine"]),
        sep="\n  ",
    )
    print(
        f"{record['study']}: "
        + ", ".join(
            f"{outcomes[name]} {name.lower()}"
            for name in ("identical", "within tolerance", "DIFFERENT")
        )
    )
    return int(outcomes["DIFFERENT"] > 0)


def _find_record(study: str) -> Path:
    given = Path(study)
    name = given.name.removesuffix(".yaml")
    candidates = (
        [given]
        if given.suffix == ".json"
        else [given / RECORD, Path("results", name, RECORD), Path("records", f"{name}.json")]
    )
    for path in candidates:
        if path.is_file():
            return path
    raise InputError(
        f"{study}: no record at {' or '.join(map(str, candidates))}. Run the study first"
    )


def _files(root: Path, record: Record) -> Iterator[Finding]:
    with exclusive(root / ".lock", f"the study '{record['study']}'"):
        count, faults = check_files(root, record)
        findings = [Finding(fault, "DIFFERENT") for fault in faults] or [
            finding
            for pair in zip(record["runs"], read_again(record, root), strict=True)
            for finding in compare_numbers(*pair)
        ]
    yield from findings or [Finding(f"{count} files, and the numbers from them", "identical")]


def _settings(run: RunRecord) -> str:
    """Read and written anew, so that fields which one release lacked take their defaults."""
    return identity(read_stored(run["spec"]).model_dump(mode="json"))


def _between(theirs: Record, ours: Record) -> Iterator[Finding]:
    """Runs are paired by their resolved specs. Those that agree in every bit share one line."""
    by_spec = {_settings(run): run for run in theirs["runs"]}
    pairs = [(by_spec[key], run) for run in ours["runs"] if (key := _settings(run)) in by_spec]
    if len(pairs) < len(ours["runs"]):
        print(f"  {len(ours['runs']) - len(pairs)} network(s) have specs that it does not hold.")
    if not pairs:
        yield Finding(
            "nothing could be compared, as the specs differ",
            "DIFFERENT",
            "; ".join(changes(theirs["runs"][0]["spec"], ours["runs"][0]["spec"])),
        )
    compared = [
        [finding for finding in compare_runs(*pair) if finding.outcome != "identical"]
        for pair in pairs
    ]
    if same := compared.count([]):
        yield Finding(f"{same} network(s), with their data and results", "identical")
    yield from (finding for findings in compared for finding in findings)
    for change in changes(pairs[0][0]["provenance"], pairs[0][1]["provenance"]) if pairs else ():
        print(f"  changed: {change}")
