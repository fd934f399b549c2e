"""Test whether the mean test errors of two groups of runs differ by more than the noise.

A group's runs differ only in their seeds. Its mean error is uncertain for two reasons: other seeds
would train other networks, and other test samples would give other errors. Each independent source
adds its variance to that of the difference, and the interval is Student's, with the degrees of
freedom of Satterthwaite (Biometrics Bulletin 2, 1946). With the seeds as the only source, that is
Welch's t-test (Biometrika 34, 1947). Test samples that both groups share are paired.

The way in which the errors of single samples vary from seed to seed enters both variances, so the
interval errs on the wide side.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from reprolab.base.arrays import Array
from reprolab.study.comparing.groups import ComparedRun, Group

CONFIDENCE = 0.95  # that all the intervals of one comparison hold together


class Variance(NamedTuple):
    """An estimate of the variance of a mean."""

    value: float
    degrees_of_freedom: float


@dataclass(frozen=True)
class Difference:
    """One group's mean error minus another's, in percentage points, with its interval."""

    value: float
    half_width: float  # infinite if the noise cannot be estimated
    includes_seeds: bool  # false if a single seed leaves the noise of training unknown

    @property
    def exceeds_noise(self) -> bool:
        return abs(self.value) > self.half_width


def mean_error(group: Group, stage: str) -> float:
    """Return the mean "nn" (uncorrected) or "corrected" error. Each data seed counts the same."""
    return float(_means_by_data_seed(group, stage).mean())


def compare_errors(group: Group, reference: Group, stage: str, interval_count: int) -> Difference:
    """Compare the groups' errors, which must be finite.

    The interval is widened by Bonferroni's correction, for `interval_count` intervals in all.
    """
    both = group, reference
    if not group.has_same_test_samples(reference):
        variances = [each for one in both for each in _variances_alone(one, stage)]
    elif len(group.by_data_seed) > 1:
        first, second = (_means_by_data_seed(one, stage) for one in both)
        variances = [variance_of_mean(first - second)]
    else:
        variances = [each for one in both for each in _seed_variance(one, stage)]
        ours, theirs = (_sample_errors(one.runs, stage) for one in both)
        if ours is None or theirs is None:
            variances += [_test_sample_variance(one.runs, stage) for one in both]
        else:
            variances.append(variance_of_mean(ours - theirs))
    return Difference(
        mean_error(group, stage) - mean_error(reference, stage),
        half_width(variances, 1 - (1 - CONFIDENCE) / interval_count),
        includes_seeds=not any(map(lacks_seeds, both)),
    )


def lacks_seeds(group: Group) -> bool:
    """Tell whether the noise of training is unknown. A least-squares fit has none."""
    return len(group.runs) == 1 and group.settings["network.kind"] != "linear"


def variance_of_mean(values: Array) -> Variance:
    """Estimate the variance of the mean of independent values."""
    count = len(values)
    return Variance(values.var(ddof=1) / count, count - 1) if count > 1 else Variance(math.inf, 1)


def half_width(variances: list[Variance], confidence: float) -> float:
    """Return the half-width of the interval for a sum of means that have these variances."""
    total = sum(variance.value for variance in variances)
    if total in (0, math.inf):
        return total
    degrees_of_freedom = 1 / sum((value / total) ** 2 / count for value, count in variances)
    return float(stdtrit(degrees_of_freedom, (1 + confidence) / 2) * math.sqrt(total))


def _means_by_data_seed(group: Group, stage: str) -> Array:
    metric = f"{stage}_mean"
    return np.array([np.mean([run.metrics[metric] for run in runs]) for runs in group.by_data_seed])


def _variances_alone(group: Group, stage: str) -> list[Variance]:
    """Return the parts of the variance of one group's mean error."""
    if len(group.by_data_seed) > 1:  # Each has its own test samples, so this includes their noise.
        return [variance_of_mean(_means_by_data_seed(group, stage))]
    return [*_seed_variance(group, stage), _test_sample_variance(group.runs, stage)]


def _seed_variance(group: Group, stage: str) -> list[Variance]:
    means = np.array(group.values(f"{stage}_mean"))
    return [variance_of_mean(means)] if len(means) > 1 else []


def _sample_errors(runs: list[ComparedRun], stage: str) -> Array | None:
    """Return each test sample's error as a mean over the runs, or None if a file is missing."""
    stored = [errors for run in runs if (errors := run.sample_errors(stage)) is not None]
    return np.mean(stored, axis=0) if len(stored) == len(runs) else None


def _test_sample_variance(runs: list[ComparedRun], stage: str) -> Variance:
    if (errors := _sample_errors(runs, stage)) is not None:
        return variance_of_mean(errors)
    count = runs[0].metrics["test_samples"]
    if count < 2:
        return Variance(math.inf, 1)
    # The record holds the 95% bootstrap interval of each run's mean.
    widths = [run.metrics[f"{stage}_mean_high"] - run.metrics[f"{stage}_mean_low"] for run in runs]
    return Variance(float(np.mean(widths) / (2 * ndtri(0.975))) ** 2, count - 1)
