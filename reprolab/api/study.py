"""The results of a finished study, as users see them from Python.

A study writes its results into one folder, `results/<name>/`. The file `record.json` there is
written last. Its "runs" are the study's cases, one for each combination of the settings that its
*sweep* varies. Its "outputs" give the hash of each file, by which this module notices any change.
"""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from reprolab.api.models import load_problem, load_surrogate
from reprolab.api.paths import as_path
from reprolab.base.files import file_hash
from reprolab.base.text import format_percent, read_text, suggest
from reprolab.errors import DamagedFileError, InputError, ReprolabError, warn
from reprolab.report.verdict import VERDICT_FILE, split_verdict, wrap, wrap_verdict
from reprolab.study.networks.index import INDEX_FILE, StoredNetwork, read_index
from reprolab.study.records.record import (
    RECORD_FILE,
    StudyRecord,
    read_record,
    revision_and_spec_of_runs,
)
from reprolab.study.revisions import outdated_warning

if TYPE_CHECKING:
    import pandas as pd

    from reprolab.fem import Problem
    from reprolab.study.networks.surrogate import Surrogate


class Study:
    """The results of a finished study. `run` and `load_study` return one.

    The tables and the verdict are read at once, so they stay as they are if the study is run
    again with other settings. Printing a `Study` shows its verdict and the names of its tables.

    Attributes
    ----------
    verdict : str
        The main findings in words, one to a line. Any warnings come first. Then each question
        follows, with its answer and how far to trust it.
    tables : dict of str to pandas.DataFrame
        Each CSV file of the results, by its name without the suffix.
    validation_errors : dict of int to float
        Each network's mean relative error on the validation samples, in percent and before
        correction, by the number of its case. Choose settings by these, and not by test errors.

    Examples
    --------
    >>> import reprolab
    >>> study = reprolab.load_study("results/tiny")
    >>> list(study.validation_errors)
    [1, 2]
    >>> "Newton step" in study.verdict
    True
    """

    def __init__(self, folder: Path) -> None:
        record = read_record(folder / RECORD_FILE)
        self._folder = folder.absolute()
        self._name = record["study"]
        self._case_count = len(record["runs"])
        self.validation_errors = {
            run["number"]: float(run["metrics"]["validation_mean"])
            for run in record["runs"]
            if "validation_mean" in run["metrics"]
        }
        self._text_columns = _text_labels(record)
        self._csv_texts = {
            Path(name).stem: text
            for name in _csv_files(folder, record)
            if (text := _read_output(folder, name, record)).strip()
        }
        self.verdict, _ = split_verdict(_read_output(folder, VERDICT_FILE, record))
        # The index file names each case's settings, mesh and neural network weights. Early releases
        # did not record its hash.
        self._index_hash = record["outputs"].get(INDEX_FILE.as_posix()) or _index_hash(folder)
        # Warn if the numerical methods have changed since the release that made these results.
        if note := outdated_warning(revision_and_spec_of_runs(record, folder)):
            warn(f"{folder}: {note}")

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each CSV file of the results as a DataFrame, by its name without the suffix.

        The columns and their units are those of the file, so relative errors are in percent. An
        empty cell is NaN among numbers, and "" among text.

        Examples
        --------
        >>> import reprolab
        >>> accuracy = reprolab.load_study("results/tiny").tables["accuracy"]
        >>> accuracy["samples"].tolist()
        [40, 80]
        """
        from reprolab.api.data_frames import parse_table  # pandas is slow to import

        return {
            name: parse_table(text, self._text_columns) for name, text in self._csv_texts.items()
        }

    def problem(self, number: int | None = None) -> Problem:
        """Load the study's finite element problem, with the mesh that it used.

        Parameters
        ----------
        number : int, optional
            The case of the sweep, as in the tables' column ``number``. It is needed only if the
            sweep changes the problem.

        Returns
        -------
        Problem

        Examples
        --------
        >>> import reprolab
        >>> reprolab.load_study("results/tiny").problem().coordinates.shape
        (121, 2)
        """
        self._require_not_rerun()
        return load_problem(self._folder, number)

    def surrogate(self, number: int | None = None) -> Surrogate:
        """Load one of the study's trained networks.

        Parameters
        ----------
        number : int, optional
            The case of the sweep, as in the tables' column ``number``. The default is the network
            with the smallest validation error.

        Returns
        -------
        Surrogate

        Examples
        --------
        >>> import reprolab
        >>> surrogate = reprolab.load_study("results/tiny").surrogate()
        >>> surrogate(surrogate.problem.sample(2)).shape  # (samples, nodes)
        (2, 121)
        """
        self._require_not_rerun()
        return load_surrogate(self._folder, number)

    def __repr__(self) -> str:
        lines = [f"Study '{self._name}', with {self._case_count} case(s)"]
        lines += [wrap_verdict(self.verdict), ""]
        lines.append(wrap(f"Tables: {', '.join(self._csv_texts) or 'none'}", indent="  "))
        lines.append(f"Report: {self._folder / 'report.html'}")
        return "\n".join(lines)

    def _require_not_rerun(self) -> None:
        """Refuse to pair these tables with the problem or the networks of other settings."""
        if _index_hash(self._folder) not in (None, self._index_hash):
            raise ReprolabError(
                f"{self._folder}: has been run with other settings since these tables were made. "
                "Run it again with the earlier settings, which reuses their stored results. To "
                "keep several studies open, give each its own name=."
            )


class TrainedStudy(Study):
    """A study that was stopped after training, so that it has networks but no tables."""

    def __init__(self, folder: Path) -> None:
        # There is no record, or only that of an earlier run with other settings.
        cases = read_index(folder)
        self._folder = folder.absolute()
        self._name = folder.name
        self._text_columns = set()
        self._csv_texts = {}
        self._index_hash = _index_hash(folder)
        self.validation_errors = {
            case.number: 100 * case.network.metadata()["validation_error"]
            for case in cases
            if isinstance(case, StoredNetwork)
        }
        findings = [
            f"Network {number} has a validation error of {format_percent(error)}."
            for number, error in self.validation_errors.items()
        ]
        self.verdict = "\n".join(["The study stopped after training, untested.", *findings])

    def __repr__(self) -> str:
        return f"Study '{self._name}'\n{self.verdict}"


def load_study(results: str | PathLike[str]) -> Study:
    """Open the results of a finished study, without computing anything.

    Parameters
    ----------
    results : str or path
        A results folder, such as ``results/a``. It may come from `run`, from the command line or
        from an earlier release.

    Returns
    -------
    Study

    Examples
    --------
    >>> import reprolab
    >>> study = reprolab.load_study("results/tiny")
    >>> accuracy = study.tables["accuracy"]
    >>> bool((accuracy["corrected_mean"] < accuracy["nn_mean"]).all())
    True
    """
    folder = as_path(results, "results")
    if not (folder / RECORD_FILE).is_file():
        raise InputError(f"{folder}: holds no finished study. {_advice_for(folder)}")
    return Study(folder)


def _advice_for(folder: Path) -> str:
    """Say what to do about a `folder` that has no record."""
    if (folder / "plan").is_dir():  # a study writes this folder first
        return "Its run has not reached the end; run it again."
    records = [*folder.parent.glob(f"*/{RECORD_FILE}"), *Path("results").glob(f"*/{RECORD_FILE}")]
    if finished := sorted({str(path.parent) for path in records}):
        return f"Give a results folder; {suggest(str(folder), finished)}"
    return "Give a folder such as results/<name>, which reprolab.run makes."


def _csv_files(folder: Path, record: StudyRecord) -> list[str]:
    """List the tables, relative to `folder`. Of two with the same stem, the later one counts."""
    in_subfolders = sorted(path.relative_to(folder).as_posix() for path in folder.glob("*/*.csv"))
    recorded = [name for name in record["outputs"] if name.endswith(".csv")]
    # A later release may have rebuilt the tables without one that the record lists.
    at_the_top = sorted(name for name in recorded if "/" not in name and (folder / name).exists())
    return [*in_subfolders, *at_the_top]


def _read_output(folder: Path, name: str, record: StudyRecord) -> str:
    """Return the text of a file of the results, with a warning if it is not as recorded."""
    path = folder / name
    remedy = "Run the study again, which rewrites it from the stored results."
    if not path.is_file():
        raise DamagedFileError(f"{path}: missing. {remedy}")
    if name in record["outputs"] and file_hash(path) != record["outputs"][name]:
        warn(f"{path}: has changed since the study wrote it. {remedy}")
    return read_text(path)


def _text_labels(record: StudyRecord) -> set[str]:
    """Return the swept settings whose values are all text. A run's "labels" are those values."""
    labels = [run["labels"] for run in record["runs"]]
    return {field for field in labels[0] if all(isinstance(case[field], str) for case in labels)}


def _index_hash(folder: Path) -> str | None:
    """Return the hash of the index file, or None if there is none."""
    return file_hash(folder / INDEX_FILE) if (folder / INDEX_FILE).is_file() else None
