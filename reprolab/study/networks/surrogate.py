"""A study's trained network, loaded as a function from the inputs m of a PDE to its solution u.

`Surrogate` is what users get. It checks and reshapes their named arrays, and leaves the computing
to a `Predictor`. The spec is the study's YAML settings, and a state is one unknown field of the
solution. `api_lock` takes the lock that lets threads share reprolab's objects.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch

from reprolab.base.api_lock import api_lock
from reprolab.base.arrays import Array
from reprolab.base.text import format_percent
from reprolab.errors import InputError
from reprolab.fields.field_sets import FieldValues
from reprolab.fields.grids import as_rows
from reprolab.model.results import Correction
from reprolab.study.networks.index import StoredNetwork
from reprolab.study.networks.predictor import InterpolatingPredictor, Predictor, attributes_except
from reprolab.study.plan import TrainedCase

if TYPE_CHECKING:
    from reprolab.fem import Problem


class Surrogate:
    """A trained neural operator, which predicts the solution of a PDE from its inputs.

    Get one from `reprolab.load_surrogate`, and call it. Its prediction is fast but has no error
    estimate. `correct` improves it by a Newton step (Jha, Comput. Methods Appl. Mech.
    Engrg. 419, 2024) or by a reduced corrector, and estimates the remaining error. A surrogate can
    be pickled and shared between threads.

    Attributes
    ----------
    number : int
        The number of the network in its study, counted from 1.

    Examples
    --------
    >>> import numpy as np, reprolab
    >>> surrogate = reprolab.load_surrogate("results/tiny")
    >>> m = surrogate.problem.sample(1)[0]
    >>> exact = surrogate.problem.solve(m)
    >>> predicted = surrogate(m)
    >>> corrected = surrogate.correct(m).u
    >>> bool(np.linalg.norm(corrected - exact) < 0.1 * np.linalg.norm(predicted - exact))
    True
    """

    def __init__(self, stored: StoredNetwork | TrainedCase) -> None:
        self.number = stored.number
        self._predictor = Predictor(stored)
        # `on` replaces these two. `_predictor` always stays on the training mesh.
        self._predict: Predictor | InterpolatingPredictor = self._predictor
        self._layout = self._predictor.layout
        self._validation_error = stored.network.metadata()["validation_error"]

    @api_lock()
    def __call__(
        self, m: FieldValues, *, coordinates: FieldValues | None = None, axes: str | None = None
    ) -> FieldValues:
        """Predict the solution for one sample or a batch, without correcting it.

        Parameters
        ----------
        m : array_like or dict of array_like
            The inputs in the units of the spec, by name if there are several. A field has the shape
            (values,) for one sample and (samples, values) for a batch, or is shaped like the grid.
            A scalar input is a number or has the shape (samples,). One sample of an input serves a
            whole batch of the others.
        coordinates : array_like or dict of array_like, optional
            The positions of a field's values, of shape (values, dim), if they are not in the order
            of `problem.points`. They must be the same points.
        axes : str, optional
            How an array that is shaped like the grid is indexed: "xy" means ``[sample, i_x, i_y]``.
            The default is the spec's `data.axes`.

        Returns
        -------
        ndarray or dict of ndarray
            The states in the units of the spec, by name if there are several, and in the order of
            `problem.points`. Each has the axes (samples, times, nodes, components). The first is
            there only for a batch, the second for a transient problem, and the last for a vector.

        Raises
        ------
        InputError
            If `m` has a wrong name or shape, is not finite, or makes the network overflow. Also if
            the network takes the raw variable w of m = transform(w), as with `input: w` in the
            spec, and no w gives this `m`, or if `geometry.morph` gives no valid body for it.

        Warns
        -----
        ReprolabWarning
            If an input lies far outside the range on which the network was trained.

        Examples
        --------
        >>> import numpy as np, reprolab
        >>> surrogate = reprolab.load_surrogate("results/tiny")
        >>> surrogate(np.full(121, 0.25)).shape
        (121,)
        >>> surrogate(np.full((5, 11, 11), 0.25), axes="xy").shape
        (5, 121)
        """
        rows, is_single = as_rows(m, self._layout.inputs, self._layout, coordinates, axes, "m")
        if self._layout.morph:
            self._layout.morph.check_each(rows)
        return self._predict_states(rows, is_single)

    def _predict_states(self, rows: Array, is_single: bool) -> FieldValues:
        self._predict.warn_if_extrapolating(rows)
        u = self._predict(rows)
        return self._layout.states.from_rows(u[0] if is_single else u)

    @api_lock()
    def correct(
        self,
        m: FieldValues,
        *,
        tolerance: float | None = None,
        single_step: bool = False,
        bound: bool = False,
        norm: str | None = None,
        coordinates: FieldValues | None = None,
        axes: str | None = None,
    ) -> Correction:
        """Predict the solution, correct it, and estimate the errors.

        If the study has `network.reduced_corrector: true`, this takes steps in a reduced basis,
        which need no Jacobian. A sample that diverges, lies outside the basis or misses `tolerance`
        goes on to Newton's method, and then to a solve. Other studies use Newton's method alone.

        Parameters
        ----------
        m : array_like or dict of array_like
            The inputs of one sample or of a batch, as for a prediction.
        tolerance : float, optional
            The relative error to reach, as a fraction. Without it, each sample keeps its first
            reliable correction.
        single_step, bound, norm : optional
            As for `Problem.correct`. The first two need the full Newton step, and so does any norm
            but the study's, in which the reduced corrector's estimates were calibrated.
        coordinates, axes : optional
            The order of your fields' values, as for a prediction.

        Returns
        -------
        Correction
            The corrected state, the quantities of interest, and the estimated errors of both. Its
            `guess_error` is that of the network's own prediction, and its `method` says what
            corrected each sample.

        Examples
        --------
        >>> import reprolab
        >>> surrogate = reprolab.load_surrogate("results/tiny")
        >>> fixed = surrogate.correct(surrogate.problem.sample(3))
        >>> fixed.u.shape, fixed.quantities["heat"].corrected.shape
        ((3, 121), (3,))
        >>> bool((fixed.error < fixed.guess_error).all())
        True
        """
        rows, is_single = as_rows(m, self._layout.inputs, self._layout, coordinates, axes, "m")
        m = self._layout.inputs.from_rows(rows[0] if is_single else rows)  # in the mesh's order
        is_on_training_mesh = self._predict is self._predictor
        problem = self._predictor.correcting_problem() if is_on_training_mesh else self.problem
        guess = self._predict_states(rows, is_single)  # the corrector checks the shapes itself
        return problem.correct(
            m, guess, tolerance=tolerance, single_step=single_step, bound=bound, norm=norm
        )

    @api_lock()
    def on(self, problem: Problem) -> Surrogate:
        """Return a surrogate that predicts on a finer or different mesh of the same body.

        A Transolver is evaluated at the new points. For the other kinds of network, the inputs are
        interpolated to the training mesh, and the prediction back, with the finite elements' shape
        functions. Either way, the network has learned the solutions on the training mesh, with
        their discretization error. `correct` then leads to the solution on the new mesh. It uses
        Newton's method there, because a reduced corrector's basis belongs to the training mesh.

        Parameters
        ----------
        problem : Problem
            From `reprolab.load_problem`. Its cells, their type and the degree of its elements may
            differ from those in training, and so may the approximation of curved boundaries.

        Returns
        -------
        Surrogate
            It takes and returns values at the points of `problem`. This one is unchanged.

        Raises
        ------
        InputError
            If the problem has another body, other inputs, other states or other saved times.

        Warns
        -----
        ReprolabWarning
            If the problem has the same fields but other equations, such as another source term.

        Examples
        --------
        >>> import json, pathlib, reprolab
        >>> spec = {"extends": "tiny.yaml", "geometry": {"cells": [20, 20]}}
        >>> _ = pathlib.Path("specs/finer.yaml").write_text(json.dumps(spec))
        >>> problem = reprolab.load_problem("specs/finer.yaml")
        >>> surrogate = reprolab.load_surrogate("results/tiny").on(problem)
        >>> surrogate.correct(problem.sample(3)).u.shape
        (3, 441)
        """
        from reprolab.fem import Problem

        if not isinstance(problem, Problem):
            raise InputError(
                f"problem must be a Problem, not {type(problem).__name__}. Get one from "
                "reprolab.load_problem"
            )
        moved = copy(self)
        moved._predict = self._predictor.on(problem._model.spec, problem._layout)
        moved._layout = problem._layout
        vars(moved)["problem"] = problem  # fills the cached property
        return moved

    @property
    def coordinates(self) -> Array:
        """The mesh's vertices, where fields of degree 1 have their values.

        The shape is (vertices, dim), and the unit is the spec's unit of length.

        Examples
        --------
        >>> import reprolab
        >>> reprolab.load_surrogate("results/tiny").coordinates.shape
        (121, 2)
        """
        return self._layout.coordinates

    @property
    def times(self) -> Array | None:
        """The times at which the states are predicted, or None for a steady problem.

        The shape is (times,), and the unit is the spec's unit of time.

        Examples
        --------
        >>> import reprolab
        >>> print(reprolab.load_surrogate("results/tiny").times)
        None
        """
        return self._layout.times.copy() if self._predictor.spec.time else None

    @cached_property
    @api_lock()
    def problem(self) -> Problem:
        """The finite element `Problem` that the network was trained on, or that `on` was given.

        It draws inputs, solves, and corrects any guess by Newton's method, never by the reduced
        corrector. The first use loads DOLFINx.

        Examples
        --------
        >>> import reprolab
        >>> surrogate = reprolab.load_surrogate("results/tiny")
        >>> m = surrogate.problem.sample(3)
        >>> surrogate.problem.correct(m, surrogate(m)).u.shape
        (3, 121)
        """
        from reprolab.fem import Problem

        return Problem(self._predictor.model)

    @api_lock()
    def as_torch(self) -> torch.nn.Module:
        """Return the network as a differentiable torch module from `m` to the prediction.

        Returns
        -------
        torch.nn.Module
            It takes and returns tensors with the flat shapes and the units that calling the
            surrogate has. It computes in float64 until `.float()` is called, and answers in the
            type of its input. It has its own copy of the weights, so training it leaves the
            surrogate unchanged.

        Examples
        --------
        >>> import reprolab, torch
        >>> module = reprolab.load_surrogate("results/tiny").as_torch()
        >>> m = torch.full((121,), 0.25, dtype=torch.float64)
        >>> torch.func.jacrev(module)(m).shape
        torch.Size([121, 121])
        """
        return self._predict.build_torch_module()

    def __repr__(self) -> str:
        spec = self._predictor.spec
        error = format_percent(100 * self._validation_error)
        text = (
            f"Surrogate: network {self.number}, {spec.network.kind}, from {spec.data.samples:,} "
            f"samples; off by {error} in validation, uncorrected\n{self._layout.summary()}"
        )
        if self._predict is self._predictor:
            return text + ("\n  has a reduced corrector" if spec.has_reduced_corrector else "")
        is_interpolated = isinstance(self._predict, InterpolatingPredictor)
        method = "interpolated to" if is_interpolated else "evaluated on"
        nodes = self._predictor.layout.mesh.vertex_count
        return f"{text}\n  trained and validated on a mesh of {nodes:,} nodes; {method} this one"

    def __getstate__(self) -> dict[str, Any]:
        # The training problem can be built again, and a copy without it need not load DOLFINx.
        is_on_training_mesh = self._predict is self._predictor
        return (
            attributes_except(self, "problem") if is_on_training_mesh else attributes_except(self)
        )
