"""Where a training keeps its checkpoint, and the files of the user's callbacks.

A `plan` is one case of a study with its files. Both places are named after the file of the case's
network, so cases that share a network share them. Neither is inside a folder that a DVC stage of an
older lab deletes before it runs.
"""

from pathlib import Path

from reprolab.study.plan import TrainedCase

CHECKPOINTS_FOLDER = ".checkpoints"
CALLBACKS_FOLDER = "training"


def checkpoint_path(plan: TrainedCase) -> Path:
    """Return the file from which a killed training resumes."""
    return plan.root / CHECKPOINTS_FOLDER / f"{plan.network.path.stem}.ckpt"


def callback_folder(plan: TrainedCase) -> Path:
    """Return the folder in which the user's callbacks write. It exists only if they have."""
    return plan.root / CALLBACKS_FOLDER / plan.network.path.stem
