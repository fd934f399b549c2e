"""Finite element models that can also build finer and coarser versions of themselves.

The modules of this package import `SteadyModel` and `TransientModel`, to build them on other
meshes. Those classes therefore cannot import this package. The subclasses here add the methods that
need it, which completes the `FiniteElementModel` protocol. A study's analyses use these subclasses.

A spec is the user's description of a problem, and a layout places its unknowns on a mesh.
"""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.model import FemModel
from reprolab.fem.refinement.coarser import CoarserModel, coarser_spec
from reprolab.fem.refinement.finer import changes_on_finer
from reprolab.fem.refinement.peaks import check_peaks
from reprolab.fem.steady import SteadyModel
from reprolab.fem.transient.model import TransientModel
from reprolab.fields.layout import Layout
from reprolab.mesh import Mesh, with_true_shape
from reprolab.model.finite_element import (
    SteadyFiniteElementModel,
    TransientFiniteElementModel,
)
from reprolab.model.results import PeakCheck, RefinementChanges
from reprolab.spec.model import Spec


class RefinableModel(FemModel):
    """The methods of `FiniteElementModel` that need other meshes. That protocol documents them."""

    @property
    def can_coarsen(self) -> bool:
        """Whether there is a coarser discretization, such as fewer cells or a lower degree."""
        return coarser_spec(self.spec) is not None

    def coarser(self) -> CoarserModel:
        if "coarser" not in self._related_models:  # the base class's cache of other models
            spec = coarser_spec(self.spec)
            if spec is None:
                raise InputError("there is no coarser mesh")
            self._related_models["coarser"] = CoarserModel(self, spec)
        coarser: CoarserModel = self._related_models["coarser"]
        return coarser

    def changes_on_refinement(
        self, latent: Array, random: np.random.Generator
    ) -> RefinementChanges:
        """Return how the quantities change as the cells and the time steps are halved.

        `latent` has each sample's Gaussian variables. `random` draws a random field's finer detail.
        """
        return changes_on_finer(self, latent, random)

    def check_peaks(self, m: Array) -> dict[str, PeakCheck]:
        """Check whether each maximum or point value stays finite under refinement, at inputs m."""
        return check_peaks(self, m)

    def _curved_mesh(self) -> Mesh:
        # A single solve, or a shape that varies, is judged against a plate's true circles. Other
        # studies are judged against polygons, like the paper's examples, and their verdicts say so.
        if self.spec.distributions or self.layout.morph:
            return super()._curved_mesh()
        return with_true_shape(self.mesh, self.spec.geometry).with_curved_cells()


class RefinableSteadyModel(RefinableModel, SteadyModel):
    """Implements `SteadyFiniteElementModel`."""


class RefinableTransientModel(RefinableModel, TransientModel):
    """Implements `TransientFiniteElementModel`."""


def build_refinable_model(spec: Spec, layout: Layout) -> RefinableModel:
    """Build the model of the problem in `spec`, on the mesh of `layout`."""
    if spec.time:
        return RefinableTransientModel(spec, layout)
    return RefinableSteadyModel(spec, layout)


def _conforms(
    steady: RefinableSteadyModel, transient: RefinableTransientModel
) -> tuple[SteadyFiniteElementModel, TransientFiniteElementModel]:
    """Make the type checker verify that both classes implement their protocols."""
    return steady, transient
