"""reprolab verify"""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

from reprolab.base.files import exclusive
from reprolab.base.provenance import environment
from reprolab.base.source import source_fingerprint
from reprolab.errors import InputError, ReprolabError, warn
from reprolab.pipeline.comparison import (
    OUTCOMES,
    Finding,
    changes,
    compare_numbers,
    compare_runs,
    timing_ratios,
)
from reprolab.pipeline.spec_changes import spec_changes
from reprolab.pipeline.verification import check_files, read_again, recompute, smallest
from reprolab.pipeline.workers import Workers
from reprolab.spec.model import identity, read_stored
from reprolab.study.record import RECORD, Record, RunRecord, made, read_record
from reprolab.study.revisions import outdated

_LISTED = 8


def main(
    study: str,
    everything: bool,
    against: Path | None,
    workers: int | None,
    scheduler: str | None,
    details: bool,
) -> int:
    path = _find_record(study)
    record = read_record(path)
    checks: dict[str, list[Finding]] = {}
    notes: list[str] = []
    if path.name == RECORD and (path.parent / "plan").is_dir():
        checks[f"Stored files, against {path}"] = list(_files(path.parent, record))
    lab = _lab_of(path)
    given = Path(study)
    is_given = given.suffix == ".yaml" and given.is_file()
    spec_file = (given if is_given else lab / record["source"]["spec"]).absolute()
    spec_name, root = os.path.relpath(spec_file), path.parent.resolve()
    with chdir(lab):
        edits = spec_changes(spec_file, record, root) if spec_file.is_file() else []
    if edits:
        title = f"{spec_name} and its files, against the record (recorded -> now)"
        checks[title] = [Finding(edit, "DIFFERENT") for edit in edits]
    shared = against or Path("records", f"{record['study']}.json")
    if (against or shared.is_file()) and shared.resolve() != path.resolve():
        checks[f"This record, against {shared}"] = list(
            _between(read_record(shared), record, notes)
        )

    runs = record["runs"] if everything else [smallest(record)]
    try:
        with Workers(workers, scheduler) as pool:
            pairs = list(zip(runs, recompute(record, runs, root, pool, lab), strict=True))
    except ReprolabError:
        _print_findings(checks, details)  # they may be why
        raise
    what = "network" if all("weights" in run["files"] for run in record["runs"]) else "case"
    title = f"{len(runs)} of {len(record['runs'])} {what}(s), recomputed with their data"
    checks[title] = [finding for pair in pairs for finding in compare_runs(*pair)]

    outcomes = Counter(finding.outcome for findings in checks.values() for finding in findings)
    counts = ", ".join(f"{outcomes[name]} {name.lower()}" for name in OUTCOMES)
    answer = "does NOT verify" if outcomes["DIFFERENT"] else "verifies"
    print(f"{record['study']}: {counts}. It {answer}.")
    _print_findings(checks, details)
    if edits:
        print(f"The results are not those of {spec_name} as it is now. Run the study again.")
    elif not spec_file.is_file():
        print(f"{spec_name} is not there, so no spec file was compared with the record.")
    if note := outdated(made(record, path.parent)):
        print(f"The record was {note}")
    if details or outcomes["DIFFERENT"]:
        now = environment() | {"code": source_fingerprint()}
        then = {name: runs[0]["provenance"].get(name) for name in now}
        then["code"] = record["code"].get("source", "of release 0.1")
        since = changes(then, now) or ["nothing in the code, packages or machine"]
        print("Changed since the record:", *since, *notes, sep="\n  ")
    if details:
        if ratios := [ratio for pair in pairs for ratio in timing_ratios(*pair)]:
            print(f"Timings, not judged: {min(ratios):.2g} to {max(ratios):.2g} of the record's.")
    else:
        print("--details lists every comparison.")
    return int(outcomes["DIFFERENT"] > 0)


def _print_findings(checks: dict[str, list[Finding]], details: bool) -> None:
    """Unless all are asked for, a line for each check, and its first differences."""
    for title, findings in checks.items():
        outcomes = {finding.outcome for finding in findings}
        print(f"{title}: {max(outcomes, key=OUTCOMES.index)}")
        different = [finding for finding in findings if finding.outcome == "DIFFERENT"]
        for finding in findings if details else different[:_LISTED]:
            text = ": ".join(filter(None, (finding.subject, finding.detail)))
            print(f"  {finding.outcome:17}{text}")
        if not details and len(different) > _LISTED:
            print(f"  and {len(different) - _LISTED} more")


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


def _lab_of(record: Path) -> Path:
    """Return the folder in which the study was run, as far as the record's place shows it."""
    results = Path(os.path.abspath(record)).parent.parent
    return results.parent if results.name == "results" else Path.cwd()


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


def _between(theirs: Record, ours: Record, notes: list[str]) -> Iterator[Finding]:
    """Runs are paired by their resolved specs. Those that agree in every bit share one line."""
    by_spec = {_settings(run): run for run in theirs["runs"]}
    pairs = [(by_spec[key], run) for run in ours["runs"] if (key := _settings(run)) in by_spec]
    if len(pairs) < len(ours["runs"]):
        warn(f"{len(ours['runs']) - len(pairs)} network(s) have specs that the other record lacks.")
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
        notes.append(f"from the other record, {change}")
