"""reprolab verify"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from reprolab.errors import InputError
from reprolab.files import exclusive
from reprolab.registry.comparison import Finding, changes, compare_runs
from reprolab.registry.provenance import environment
from reprolab.registry.verification import check_files, recompute, smallest
from reprolab.study.code import code_fingerprints
from reprolab.study.record import RECORD, Record, read_record
from reprolab.study.workers import Workers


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
        say(_between(read_record(shared), record, required=against is not None))

    runs = record["runs"] if everything else [smallest(record)]
    print(
        f"Recomputing {len(runs)} of {len(record['runs'])} network(s), data included:", flush=True
    )
    with Workers(workers, scheduler) as pool:
        again = recompute(record, runs, path.parent, pool)
    say(finding for pair in zip(runs, again, strict=True) for finding in compare_runs(*pair))

    now = environment() | {"code": code_fingerprints()}
    then = {name: runs[0]["provenance"].get(name) for name in now} | {"code": record["code"]}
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
    yield from (Finding(fault, "DIFFERENT") for fault in faults)
    if not faults:
        yield Finding(f"{count} files", "identical")


def _between(theirs: Record, ours: Record, required: bool) -> Iterator[Finding]:
    """Runs are paired by their resolved specs. Those that agree in every bit share one line."""
    by_spec = {run["spec_fingerprint"]: run for run in theirs["runs"]}
    pairs = [
        (by_spec[run["spec_fingerprint"]], run)
        for run in ours["runs"]
        if run["spec_fingerprint"] in by_spec
    ]
    if len(pairs) < len(ours["runs"]):
        print(f"  {len(ours['runs']) - len(pairs)} network(s) have specs that it does not hold.")
    if required and not pairs:
        yield Finding(
            "the specs",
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
