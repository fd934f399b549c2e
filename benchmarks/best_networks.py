"""Measure our most accurate networks for the two examples of Jha (2024), from 256 samples.

Each is trained with three seeds, which change the training samples, the test samples and the first
weights. The specs' settings were chosen on the validation samples of seed 0 alone.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measuring import report, run_study
from reprolab.study.records.record import RECORD_FILE, read_record, run_metrics

_SEEDS = (0, 1, 2)
_TARGET_OF_SPEC = {"square-best": 0.3, "topology-best": 0.6}  # mean test errors, in percent
_COLUMNS = ("nn_mean", "corrected_mean", "floor_mean", "ood_nn_mean", "cost_offline_s")
_MINIMIZER_METRICS = ("design_nn", "design_corrected", "state_nn", "compliance_nn")


def best() -> None:
    """Print each seed's errors in percent and its CPU time, and then their means and ranges."""
    for spec, target in _TARGET_OF_SPEC.items():
        figures = np.array([_measure(spec, seed) for seed in _SEEDS])
        for name, values in zip(_COLUMNS, figures.T, strict=True):
            print(f"  {name}: {values.mean():.3g} ({values.min():.3g} to {values.max():.3g})")
        report(f"{spec}, mean test error in %", figures[:, 0].mean(), target, at_least=False)


def _measure(spec: str, seed: int) -> list[float]:
    with TemporaryDirectory() as folder:
        seeds = f"data.seed={seed}", f"network.seed={seed}"
        run_study(Path(folder), spec, *seeds, until="report", workers=1)
        (run,) = read_record(Path(folder, "results", spec, RECORD_FILE))["runs"]
    metrics = run_metrics(run)
    shown = {name: f"{metrics[name]:.3g}" for name in _MINIMIZER_METRICS if name in metrics}
    figures = [metrics[name] for name in _COLUMNS]
    print(f"  {spec}, seed {seed}:", *(f"{x:.3g}" for x in figures), shown or "", flush=True)
    return figures
