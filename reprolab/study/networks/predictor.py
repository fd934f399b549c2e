"""A study's trained network in the form that reprolab uses inside: a function of rows.

A row holds all of one sample's inputs m, or all of its solution u. The spec is the study's YAML
settings, and a state is one unknown field of the solution. Predicting does not load DOLFINx.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fields.layout import Layout
from reprolab.fields.mesh_transfer import input_transfer, state_transfer
from reprolab.mesh import Mesh
from reprolab.operators.interpolating_module import InterpolatingModule
from reprolab.operators.surrogate_module import SurrogateModule
from reprolab.operators.trained_network import TrainedNetwork
from reprolab.spec.model import Spec
from reprolab.spec.snapshot import SpecSnapshot
from reprolab.study.networks.extrapolation import ExtrapolationCheck
from reprolab.study.networks.index import StoredNetwork, require_intact_user_files
from reprolab.study.networks.other_meshes import require_same_problem
from reprolab.study.plan import TrainedCase

if TYPE_CHECKING:
    from reprolab.fem import FemModel, Problem
    from reprolab.model.reduced import ReducedCorrector


class Predictor:
    """A stored network with its mesh and settings. It keeps working if their files are moved.

    A call does not check the training range, because a study leaves that range on purpose. Pass
    users' inputs to `warn_if_extrapolating` first.
    """

    def __init__(self, stored: StoredNetwork | TrainedCase, with_corrector: bool = True) -> None:
        # `stored` belongs to a finished study or to the running one. Its `network` is the file of
        # weights. The spec may name files of the user's, such as a Python module. Without
        # `with_corrector`, the file of any reduced corrector is not read, and need not exist yet.
        require_intact_user_files(stored.spec)
        self.number = stored.number
        self.spec = stored.spec
        self.layout = Layout(stored.spec, Mesh.load(stored.mesh))  # where each field sits in a row
        self.weights = stored.network.arrays()
        corrector_file = stored.reduced_corrector if with_corrector else None
        self.corrector_arrays = corrector_file.arrays() if corrector_file else None
        self._spec_snapshot = SpecSnapshot(stored.spec)  # with the contents of the user's files
        self.network = TrainedNetwork(stored.spec, self.layout, self.weights)
        # Each input is m = transform(w) of a random variable w, as in m = exp(w).
        self.transforms = self.network.input.transforms
        # "input_extremes" holds the range of a user's data set, if that was the training data.
        self._input_extremes = stored.network.metadata().get("input_extremes")
        self.warn_if_extrapolating = ExtrapolationCheck(
            stored.spec, self.layout, self.network, self._input_extremes
        )

    def __call__(self, m: Array) -> Array:
        """Map (samples, input values) to (samples, state values)."""
        with np.errstate(over="ignore"):
            u = self.network.predict(m)
        is_finite = np.isfinite(u.sum(axis=1))
        if not is_finite.all():
            raise InputError(
                f"the network overflows on sample {np.argmin(is_finite)}: its m is far from any "
                "that it was trained on"
            )
        return u

    @cached_property
    def model(self) -> FemModel:
        """The finite element model that the network approximates."""
        from reprolab.fem import build_model

        return build_model(self._spec_snapshot.restore(), self.layout)

    @cached_property
    def reduced_corrector(self) -> ReducedCorrector | None:
        """The reduced corrector for `model`, if one was trained."""
        return self.reduced_corrector_for(self.model) if self.corrector_arrays else None

    def reduced_corrector_for(self, model: FemModel) -> ReducedCorrector | None:
        """Bind the reduced corrector to a model of the same problem that the caller has already."""
        if not self.corrector_arrays:
            return None
        from reprolab.fem.reduced.corrector import SteadyReducedCorrector

        return SteadyReducedCorrector(model, self.corrector_arrays)

    def correcting_problem(self) -> Problem:
        """Return a `Problem` whose `correct` starts with the reduced corrector, if there is one."""
        from reprolab.fem import Problem

        return Problem(self.model, self.reduced_corrector)

    def build_torch_module(self) -> SurrogateModule:
        spec = self._spec_snapshot.restore()
        return SurrogateModule(spec, self.layout, self.weights, self.warn_if_extrapolating)

    def on(self, spec: Spec, layout: Layout) -> Predictor | InterpolatingPredictor:
        """Return the network for the problem of this spec, which has another mesh of the body."""
        trained_spec = self._spec_snapshot.restore()
        require_same_problem(trained_spec, self.layout, spec, layout)
        if not getattr(self.network.module.core, "is_mesh_independent", False):
            return InterpolatingPredictor(self, layout)
        if self.spec.network.ranks:
            raise InputError(
                "the network's module sets is_mesh_independent, but maps the coefficients of bases "
                "on the training mesh. Train it with network.reduced: false"
            )
        moved = object.__new__(Predictor)
        moved.number = self.number
        # The inputs' transforms and training ranges stay those that the network has learned.
        learned = ("network", "data", "prior", "inputs", "correlation")
        moved.spec = spec.model_copy(update={name: getattr(trained_spec, name) for name in learned})
        moved._spec_snapshot = SpecSnapshot(moved.spec)
        moved.layout = layout
        moved.weights = self.weights | _transfer_encoders(self.weights, self.layout, layout)
        moved.corrector_arrays = None  # its basis belongs to the training mesh
        try:
            moved.network = TrainedNetwork(moved.spec, layout, moved.weights)
        except RuntimeError as error:  # from `load_state_dict`
            raise InputError(
                "the network's module sets is_mesh_independent, but its stored tensors do not fit "
                "this mesh. Register what comes from the mesh with persistent=False. "
                + " ".join(str(error).split())
            ) from error
        moved.transforms = moved.network.input.transforms
        moved._input_extremes = self._input_extremes
        moved.warn_if_extrapolating = ExtrapolationCheck(
            moved.spec, layout, moved.network, self._input_extremes
        )
        return moved

    def __getstate__(self) -> dict[str, Any]:
        # A copy builds the model only if it needs one, and so may never load DOLFINx. It rebuilds
        # the network too, because the class of a user's module cannot be pickled.
        return attributes_except(self, "model", "network", "reduced_corrector")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"corrector_arrays": None} | state)  # earlier releases' pickles lack it
        self.network = TrainedNetwork(self._spec_snapshot.restore(), self.layout, self.weights)


class InterpolatingPredictor:
    """Predict on another mesh of the body, by interpolation to the training mesh and back."""

    def __init__(self, trained: Predictor, layout: Layout) -> None:
        self.layout = layout
        self._trained = trained
        self._input_matrix = input_transfer(layout, trained.layout)
        self._state_matrix = state_transfer(trained.layout, layout)

    def __call__(self, m: Array) -> Array:
        u = self._trained(self._on_training_mesh(m))
        return np.ascontiguousarray(u @ self._state_matrix.T)

    def warn_if_extrapolating(self, m: Array) -> bool:
        return self._trained.warn_if_extrapolating(self._on_training_mesh(m))

    def build_torch_module(self) -> InterpolatingModule:
        layouts = self._trained.layout, self.layout
        matrices = self._input_matrix, self._state_matrix
        return InterpolatingModule(self._trained.build_torch_module(), *layouts, *matrices)

    def _on_training_mesh(self, m: Array) -> Array:
        return np.ascontiguousarray(m @ self._input_matrix.T)


def _transfer_encoders(
    weights: dict[str, Array], trained: Layout, layout: Layout
) -> dict[str, Array]:
    """Return the arrays of two encoders without bases, for rows of another layout."""
    arrays = {
        "input.mean": input_transfer(trained, layout) @ weights["input.mean"],
        "output.mean": state_transfer(trained, layout) @ weights["output.mean"],
    }
    for name, old, new in (
        ("input.units", trained.inputs, layout.inputs),
        ("output.units", trained.states, layout.states),
    ):
        if name in weights:  # each field has one unit
            arrays[name] = new.repeat_per_entry(weights[name][[field.start for field in old]])
    return arrays


def attributes_except(instance: object, *names: str) -> dict[str, Any]:
    attributes = vars(instance).copy()  # another thread may be adding a cached property
    return {name: value for name, value in attributes.items() if name not in names}
