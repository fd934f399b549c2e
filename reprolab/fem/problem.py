"""`Problem`, the public interface to a PDE: sample its inputs, solve it, and correct guesses.

It checks and reshapes the user's arrays, and leaves the computing to a finite element model. That
model works on "rows": all of one sample's inputs, or all its states, as one flat array. The spec is
the user's YAML description of the problem. An input is a parameter or field of the PDE that varies
between samples, and a state is an unknown field. The model's `layout` holds the mesh and says where
each of these sits in a row. `api_lock` takes the lock that lets threads share a `Problem`.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reprolab.base.api_lock import api_lock
from reprolab.base.arrays import Array
from reprolab.base.text import suggest
from reprolab.drawing.states import states_figure
from reprolab.drawing.style import Figure
from reprolab.errors import InputError, prefix_errors, warn
from reprolab.fem.model import FemModel
from reprolab.fem.refinement.peaks import check_peaks
from reprolab.fem.results import METHOD_DTYPE, stack_samples
from reprolab.fem.steady import SteadyModel
from reprolab.fields.field_sets import FieldValues
from reprolab.fields.grids import as_rows
from reprolab.fields.layout import interpolate
from reprolab.fields.locating import locate_in_moved_bodies
from reprolab.fields.matching import as_points
from reprolab.fields.moved import displacements_at
from reprolab.mesh.refinement.history import RefinementHistory
from reprolab.model.reduced import ReducedCorrector
from reprolab.model.results import Correction, QuantityEstimate
from reprolab.spec.checks.singular_peaks import fields_in_morph, rough_field_warning

_MIN_TOLERANCE = 1e-14  # about fifty rounding errors
_MAX_LISTED_SAMPLES = 20


class Problem:
    """A PDE on a mesh, with the distribution of its inputs. Get one from `reprolab.load_problem`.

    Threads may share a problem, and it can be pickled. Values are in the units that the spec uses;
    nothing is converted.

    Notes
    -----
    The methods share these conventions.

    m
        The inputs. This is an array if the spec declares one random field, as its `prior`, and a
        dict by name if it has a section `inputs`. A field has shape (points,), and a scalar is a
        number. If every input is a constant, leave `m` out.
    u
        The state. This is an array, or a dict by name if there are several states. Its shape is
        (points,) or (points, components). In a transient problem, (times,) comes before that.
    batches
        A batch adds a first axis for the samples, and may be empty. In a dict, a single sample of
        one input may serve a whole batch of the others.
    coordinates
        Fields are in the order of `points`. If yours are in another order, pass their
        (points, dimension) coordinates, as one array or as a dict by name.
    axes
        On a grid, a field may also be shaped like the grid. `axes` names its axes, as in "yx".

    Results are always in the order of `points`.

    Examples
    --------
    >>> problem = reprolab.load_problem("specs/tiny.yaml")
    >>> m = problem.sample(3)
    >>> u = problem.solve(m)
    >>> problem.quantities(m, u)["heat"].shape
    (3,)
    """

    def __init__(self, model: FemModel, reduced_corrector: ReducedCorrector | None = None) -> None:
        self._model = model
        self._reduced_corrector = reduced_corrector  # only a surrogate gives one, for its own use
        self._layout = model.layout

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self._model,)

    def __repr__(self) -> str:
        spec = self._model.spec
        lines = [
            f"Problem: {spec.problem.kind}, {self._model.num_unknowns:,} unknowns",
            self._layout.summary(),
        ]
        if time := spec.time:
            lines.append(
                f"  time: {time.steps:,} steps to {time.end:g}, of which {len(time.times):,} saved"
            )
        if target := spec.geometry.adaptive:  # the error that adaptive refinement had to reach
            history = RefinementHistory(**self._layout.mesh.refinement_history)
            lines.append(f"  refinement {history.describe_outcome(target.error, target.quantity)}")
        if self._model.quantity_names:
            lines.append(f"  quantities: {', '.join(self._model.quantity_names)}")
        return "\n".join(lines)

    @property
    def coordinates(self) -> Array:
        """The mesh's vertices as (vertices, dimension). Linear fields have their values there.

        If the shape varies, these are the unmoved ones. See `moved_coordinates`.

        Examples
        --------
        >>> reprolab.load_problem("specs/tiny.yaml").coordinates.shape
        (121, 2)
        """
        return self._layout.coordinates

    @api_lock()
    def moved_coordinates(
        self,
        m: FieldValues = None,
        name: str | None = None,
        *,
        coordinates: FieldValues | None = None,
        axes: str | None = None,
    ) -> Array:
        """Return where `geometry.morph` puts the mesh's vertices. Without one, they do not move.

        Parameters
        ----------
        m : array or dict
            The inputs of one sample, or of a batch.
        name : str, optional
            The name of a state. Then its `points` are moved instead, which include the further
            nodes of elements of a higher degree.
        coordinates, axes : optional
            The order of your fields' values, as described for `Problem`.

        Returns
        -------
        ([samples,] points, dimension) array

        Raises
        ------
        InputError
            If a sample inverts a cell.

        Examples
        --------
        >>> problem = reprolab.load_problem("specs/tiny.yaml")
        >>> problem.moved_coordinates(problem.sample(3)).shape
        (3, 121, 2)
        """
        layout = self._layout
        if name is not None and name not in layout.states.names:
            raise InputError(
                f"no state is named {name!r}; {suggest(str(name), layout.states.names)}"
            )
        nodes = layout.lagrange_field(1) if name is None else layout.states[name]
        rows, is_single = self._input_rows(m, coordinates, axes)
        moved = np.tile(nodes.coordinates, (len(rows), 1, 1))
        if layout.morph:
            layout.morph.check_each(rows)
            moved += displacements_at(layout, nodes, rows)
        return moved[0] if is_single else moved

    @property
    def times(self) -> Array | None:
        """The (times,) at which a transient problem's states are saved, or None if it is steady.

        Examples
        --------
        >>> reprolab.load_problem("specs/tiny.yaml").times is None
        True
        """
        return self._layout.times.copy() if self._model.is_transient else None

    def points(self, name: str) -> FieldValues:
        """Return the positions at which an input or a state has its values.

        Parameters
        ----------
        name : str
            The name of an input or a state. "m" and "u" also stand for all inputs and all states.

        Returns
        -------
        (points, dimension) array, or a dict of them if `name` stands for several
            For an input that is constant in cells or regions, these are their centres. If the shape
            varies, they are those of the unmoved body.

        Examples
        --------
        >>> reprolab.load_problem("specs/tiny.yaml").points("u")[:2]
        array([[0. , 0. ],
               [0.1, 0. ]])
        """
        return self._layout.points(name)

    @api_lock()
    def sample(self, count: int, seed: int = 0) -> FieldValues:
        """Draw inputs from their distribution, independently of any study's training or test data.

        Parameters
        ----------
        count : int
            The number of samples. A larger count begins with the same ones.
        seed : int
            Selects the random stream. It must not be negative.

        Returns
        -------
        m : (count, ...) array, or a dict of them by name

        Examples
        --------
        >>> reprolab.load_problem("specs/tiny.yaml").sample(5, seed=1).shape
        (5, 121)
        """
        for name, value in (("count", count), ("seed", seed)):
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"{name} must be a whole number, 0 or more, not {value!r}")
        # "user" names a random stream that is independent of those of a study.
        return self._layout.inputs.from_rows(
            self._model.prior.sample(int(seed), "user", range(count))
        )

    @api_lock()
    def solve(
        self,
        m: FieldValues = None,
        *,
        coordinates: FieldValues | None = None,
        axes: str | None = None,
    ) -> FieldValues:
        """Compute the finite element solution.

        Parameters
        ----------
        m : array or dict
            The inputs of one sample, or of a batch.
        coordinates, axes : optional
            The order of your fields' values, as described for `Problem`.

        Returns
        -------
        u : ([samples,] [times,] points[, components]) array, or a dict of them by state

        Raises
        ------
        InputError
            If a sample makes the problem ill-posed, as with a negative diffusivity.
        SolveError
            If the solver does not converge. Both errors name the sample.

        Examples
        --------
        >>> problem = reprolab.load_problem("specs/tiny.yaml")
        >>> u = problem.solve(np.ones(121))  # a diffusivity of 1 everywhere
        >>> print(u.shape, u.max().round(3))
        (121,) 0.1
        """
        rows, is_single = self._input_rows(m, coordinates, axes)
        solutions = self._model.solve(rows) if len(rows) else self._empty_states()
        return self._layout.states.from_rows(solutions[0] if is_single else solutions)

    @api_lock()
    def correct(
        self,
        m: FieldValues = None,
        guess: FieldValues = None,
        *,
        tolerance: float | None = None,
        single_step: bool = False,
        bound: bool = False,
        norm: str | None = None,
        coordinates: FieldValues | None = None,
        axes: str | None = None,
    ) -> Correction:
        """Improve a guess of the solution by Newton's method, and estimate the errors.

        Parameters
        ----------
        m : array or dict
            The inputs of one sample, or of a batch.
        guess : array or dict
            Approximate states from any source, shaped like the result of `solve`. One guess may
            serve a whole batch. It is required.
        tolerance : float, optional
            The relative error to reach, as a fraction from 1e-14 to below 1. Without it, one
            Newton step is taken. If that step of a steady problem is not reliable, safeguarded
            steps follow until the error is reliably at most a fifth of the guess's.
        single_step : bool
            Whether to take exactly one Newton step, as in the paper, even if it does harm.
        bound : bool
            Whether to compute a guaranteed bound on the error in the energy norm. It exists only
            for steady diffusion problems whose other terms are monotone.
        norm : {"nodal", "L2", "H1"}, optional
            The norm of the errors and the tolerance. "nodal" is the Euclidean norm of the nodal
            values. The default is the spec's `evaluation.norm`.
        coordinates, axes : optional
            The order of your fields' values, as described for `Problem`.

        Returns
        -------
        Correction
            The corrected state, the quantities of interest, and the estimated errors of both.

        Raises
        ------
        SolveError
            If a `tolerance` cannot be reached, even by solving afresh.

        Warns
        -----
        ReprolabWarning
            If any result is not `reliable`, and so may be no better than its guess.

        Examples
        --------
        >>> problem = reprolab.load_problem("specs/tiny.yaml")
        >>> m = problem.sample(1)[0]
        >>> corrected = problem.correct(m, 1.1 * problem.solve(m))
        >>> print(f"{corrected.guess_error:.0%} before, {corrected.error:.1%} after")
        10% before, 0.5% after
        >>> bool(problem.correct(m, np.zeros(121), tolerance=1e-8).error <= 1e-8)
        True
        """
        norm = self._model.spec.evaluation.norm if norm is None else norm
        if norm not in ("nodal", "L2", "H1"):
            raise InputError(f"norm is 'nodal', 'L2' or 'H1', not {norm!r}")
        is_fraction = isinstance(tolerance, Real) and _MIN_TOLERANCE <= tolerance < 1
        if tolerance is not None and not is_fraction:
            raise InputError(
                f"tolerance is a fraction from {_MIN_TOLERANCE:g} to below 1, not {tolerance!r}"
            )
        if single_step and tolerance is not None:
            raise InputError("give either a tolerance or single_step, not both")
        rows, guesses, is_single = self._paired_rows(m, guess, "guess", coordinates, axes)
        if not len(rows):
            return self._empty_correction(bound)
        if self._reduced_corrector and not (bound or single_step):
            assert isinstance(self._model, SteadyModel)
            # The reduced steps see only residuals, and would not notice an ill-posed sample.
            self._model.system.check_each(rows)
            results = self._reduced_corrector.correct(rows, guesses, tolerance, norm)
            for index, result in enumerate(results):
                if result.method != "reduced":  # the reduced corrector has checked its own results
                    with prefix_errors(f"sample {index}"):
                        self._model.check_well_posed(rows[index], result.u)
        elif tolerance is None:
            for index, (inputs, state) in enumerate(zip(rows, guesses, strict=True)):
                with prefix_errors(f"sample {index}"):
                    self._model.check_well_posed(inputs, state)
            if isinstance(self._model, SteadyModel):
                results = self._model.correct(rows, guesses, bound, True, norm, single_step)
            else:  # in time, there is always one Newton step in each time step
                results = self._model.correct(rows, guesses, bound, norm=norm)
        else:
            results = self._model.correct_to(rows, guesses, tolerance, bound, norm)
        self._warn_of_peaks_once(rows[0])
        _warn_of_unreliable(results)
        correction: Correction = results[0] if is_single else stack_samples(results)
        return replace(correction, u=self._layout.states.from_rows(correction.u))

    @api_lock()
    def evaluate(
        self,
        u: FieldValues,
        points: ArrayLike,
        m: FieldValues = None,
        *,
        coordinates: FieldValues | None = None,
        axes: str | None = None,
    ) -> FieldValues:
        """Evaluate a state at any points in the domain, with the elements' own shape functions.

        Parameters
        ----------
        u : array or dict
            The state of one sample, or of a batch.
        points : (points, dimension) or (dimension,) array_like
            The positions. One that lies outside the mesh raises an InputError.
        m : array or dict, optional
            The inputs, which are required if they move the body (`geometry.morph`). `points` are
            then positions in each sample's moved body.
        coordinates, axes : optional
            The order of your fields' values, as described for `Problem`.

        Returns
        -------
        ([samples,] [times,] points[, components]) array, or a dict of them by state

        Examples
        --------
        >>> problem = reprolab.load_problem("specs/tiny.yaml")
        >>> x, y = problem.points("u").T
        >>> problem.evaluate(x + y, [[0.25, 0.5], [1, 1]])
        array([0.75, 2.  ])
        """
        layout = self._layout
        if m is None:
            if layout.morph and layout.morph.input_names:
                raise InputError(
                    "geometry.morph moves the body, so evaluate needs m too: evaluate(u, points, m)"
                )
            rows, is_single = as_rows(u, layout.states, layout, coordinates, axes, "u")
            inputs = np.tile(self._model.central_inputs, (len(rows), 1))  # for a constant morph
        else:
            inputs, rows, is_single = self._paired_rows(m, u, "u", coordinates, axes)
        if np.shape(points) == (layout.mesh.dimension,):
            points = np.reshape(points, (1, -1))
        points = as_points("points", points, layout.mesh.dimension)
        # For each group of samples: each point's cell, and its coordinates in the reference cell.
        if layout.morph and len(inputs):
            self._refuse_inverted(inputs, rows)
            locations = locate_in_moved_bodies(layout, points, layout.morph.displacements(inputs))
            groups = list(zip(rows[:, None], locations, strict=True))
        else:
            groups = [(rows, layout.locate(points))]
        by_state = {}
        for state in layout.states:
            values = np.concatenate(
                [
                    interpolate(layout.interpolation_matrix(state, *location), state, group)
                    for group, location in groups
                ]
            )
            by_state[state.name] = values[0] if is_single else values
        return layout.states.dict_or_single(by_state)

    @api_lock()
    def plot(
        self,
        u: FieldValues,
        m: FieldValues = None,
        *,
        coordinates: FieldValues | None = None,
        axes: str | None = None,
    ) -> Figure:
        """Draw a state, or the first four of a batch. In 3D, the body's surface is shown.

        Parameters
        ----------
        u : array or dict
            The state of one sample, or of a batch that is not empty.
        m : array or dict, optional
            The inputs. With them, a solid's von Mises stress is drawn too. A problem with no
            inputs needs none for that. If the inputs move the body (`geometry.morph`), they are
            required, and each sample is drawn on its own body.
        coordinates, axes : optional
            The order of your fields' values, as described for `Problem`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> problem = reprolab.load_problem("specs/tiny.yaml")
        >>> figure = problem.plot(problem.solve(problem.sample(1)))
        >>> figure.savefig("solution.png")
        """
        layout = self._layout
        if m is None and len(layout.inputs):
            if layout.morph is not None:
                raise InputError("geometry.morph moves the body, so plot needs m too: plot(u, m)")
            rows = None
            states, is_single = as_rows(u, layout.states, layout, coordinates, axes, "u")
        else:
            rows, states, is_single = self._paired_rows(m, u, "u", coordinates, axes)
            self._refuse_inverted(rows, states)
        if not len(states):
            raise InputError("the batch holds no samples, so there is nothing to plot")
        return states_figure(layout, states, is_single, rows)

    @api_lock()
    def quantities(
        self,
        m: FieldValues = None,
        u: FieldValues = None,
        *,
        coordinates: FieldValues | None = None,
        axes: str | None = None,
    ) -> dict[str, Any]:
        """Evaluate the spec's quantities of interest at a state, which need not be a solution.

        Nothing is solved, unless a quantity needs time steps that the saved times do not include.
        The first call also tests on finer cells whether each maximum or point value that could be
        singular, such as a stress at a corner, stays finite. It warns if one does not.

        Parameters
        ----------
        m : array or dict
            The inputs of one sample, or of a batch.
        u : array or dict
            The states. One state may serve a whole batch. It is required.
        coordinates, axes : optional
            The order of your fields' values, as described for `Problem`.

        Returns
        -------
        dict
            For each quantity's name, a float, or a (samples,) array for a batch.

        Examples
        --------
        >>> problem = reprolab.load_problem("specs/tiny.yaml")
        >>> values = problem.quantities(np.ones(121), np.full(121, 2.0))
        >>> round(values["heat"], 6)  # the integral of u over the unit square
        2.0
        """
        names = self._model.quantity_names
        rows, states, is_single = self._paired_rows(m, u, "u", coordinates, axes)
        if not len(rows):
            return {name: np.empty(0) for name in names}
        self._refuse_inverted(rows, states)
        self._warn_of_peaks_once(rows[0])
        columns = zip(names, self._model.quantities_at(rows, states).T, strict=True)
        return {name: float(values[0]) if is_single else values for name, values in columns}

    @api_lock()
    def mesh_error(
        self,
        m: FieldValues = None,
        *,
        coordinates: FieldValues | None = None,
        axes: str | None = None,
        parts: bool = False,
    ) -> Any:
        """Estimate the discretization error: the distance of `solve(m)` from the exact solution.

        The estimate comes from elements of the next higher degree and, in a transient problem,
        also from time steps of half the size.

        Parameters
        ----------
        m : array or dict
            The inputs of one sample, or of a batch.
        coordinates, axes : optional
            The order of your fields' values, as described for `Problem`.
        parts : bool
            Whether to return a dict with the "total" error, that of the "mesh" and, in a transient
            problem, that of the "time" step.

        Returns
        -------
        float or (samples,) array, or a dict of them
            The relative error in the L2 norm, as a fraction. Of several states, it is the largest.

        Examples
        --------
        >>> problem = reprolab.load_problem("specs/tiny.yaml")
        >>> errors = problem.mesh_error(problem.sample(2), parts=True)
        >>> list(errors), errors["total"].shape
        (['total', 'mesh'], (2,))
        """
        rows, is_single = self._input_rows(m, coordinates, axes)
        if not len(rows):
            names = ("total", "mesh", "time") if self._model.is_transient else ("total", "mesh")
            return {name: np.empty(0) for name in names} if parts else np.empty(0)
        total = self._model.discretization_error(rows, self._model.solve(rows))
        # Only a transient problem's error has `parts`, which are "mesh" and "time".
        estimates = {"total": total, **(total.parts or {"mesh": total})}
        errors = {}
        for name, estimate in estimates.items():
            worst = estimate.states.max(axis=1)  # of the relative errors, (samples, states)
            errors[name] = float(worst[0]) if is_single else worst
        return errors if parts else errors["total"]

    @api_lock()
    def as_torch(self, function: str = "solve") -> Callable[..., FieldValues]:
        """Return the solver, the residual or the corrector as a differentiable torch function.

        Parameters
        ----------
        function : {"solve", "residual", "corrector"}
            Which function to return. The last two exist for steady problems only.

        Returns
        -------
        callable
            It takes one sample or a batch, with fields in the order of `points`, and its result
            is shaped like that of `Problem.solve`. It computes in float64 on the CPU.

            `solve(m)` or `solve(m, guess)`
                The solution. It is differentiable in `m` to any order, or to the first if the
                problem is transient. A guess only shortens the solve, and gets no gradient.
            `residual(m, u)`
                The weak form tested with each basis function. It is zero in the constrained rows,
                so it does not show whether `u` has the right Dirichlet values.
            `corrector(m, guess)`
                The state after one Newton step, as in `Problem.correct`.

            The last two are differentiable in both arguments, to any order. If the problem has no
            inputs, pass None for their `m`.

        Examples
        --------
        >>> import torch
        >>> problem = reprolab.load_problem("specs/tiny.yaml")
        >>> solve = problem.as_torch()
        >>> m = torch.tensor(problem.sample(2), requires_grad=True)
        >>> solve(m).square().sum().backward()
        >>> m.grad.shape
        torch.Size([2, 121])
        >>> residual = problem.as_torch("residual")
        >>> bool(residual(m, solve(m)).abs().max() < 1e-10)
        True
        """
        if function in ("residual", "corrector"):
            if not isinstance(self._model, SteadyModel):
                raise InputError(
                    f"as_torch({function!r}) needs a steady problem, and this spec has a time "
                    "section. Use as_torch() for the solution, or correct() without gradients"
                )
            from reprolab.fem import torch_residual  # torch is slow to import

            if function == "residual":
                return torch_residual.TorchResidual(self._model)
            return torch_residual.TorchCorrector(self._model)
        if function != "solve":
            raise InputError(f"function is 'solve', 'residual' or 'corrector', not {function!r}")
        if not len(self._layout.inputs):
            raise InputError(
                "this problem has no inputs to differentiate by. Give one of the spec's inputs a "
                "distribution instead of a constant"
            )
        from reprolab.fem.autograd import TorchSolver  # torch is slow to import

        return TorchSolver(self._model)

    def _input_rows(self, m: FieldValues, coordinates: Any, axes: str | None) -> tuple[Array, bool]:
        """Return the user's inputs as (samples, input size), and whether they were one sample."""
        layout = self._layout
        if isinstance(m, Mapping) and (constants := [key for key in m if key in layout.constants]):
            raise InputError(
                f"m holds {constants[0]}, which is a constant. To change it, edit the spec's "
                "inputs; to vary it, give it a distribution there"
            )
        if not len(layout.inputs):
            if m is not None and not (isinstance(m, Mapping) and not m):
                raise InputError(
                    "this problem has no inputs, so leave m out. Pass a state by its keyword, as "
                    "in quantities(u=u) or correct(guess=u)"
                )
            return np.empty((1, 0)), True
        if m is None:
            raise InputError(f"m is missing; it must hold {', '.join(layout.inputs.names)}")
        return as_rows(m, layout.inputs, layout, coordinates, axes, "m")

    def _paired_rows(
        self, m: FieldValues, u: FieldValues, label: str, coordinates: Any, axes: str | None
    ) -> tuple[Array, Array, bool]:
        """Return equally many rows of inputs and of states, and whether both were one sample.

        `label` is the name of the argument `u`, for messages.
        """
        layout = self._layout
        rows, is_single = self._input_rows(m, coordinates, axes)
        if u is None:
            raise InputError(f"{label} is missing; it must hold {', '.join(layout.states.names)}")
        states, is_single_state = as_rows(u, layout.states, layout, coordinates, axes, label)
        if not len(layout.inputs):  # then the states alone say how many samples there are
            rows = np.empty((len(states), 0))
        if not is_single_state and len(states) != len(rows):
            raise InputError(f"m holds {len(rows)} field(s) and {label} holds {len(states)}")
        states = np.broadcast_to(states, (len(rows), states.shape[1]))
        return rows, states, is_single and is_single_state

    def _refuse_inverted(self, m: Array, u: Array) -> None:
        """Raise an InputError for the first sample whose shape inverts a cell."""
        for index in np.flatnonzero(~self._model.has_valid_shape(m)):
            with prefix_errors(f"sample {index}"):
                self._model.check_well_posed(m[index], u[index])

    def _empty_states(self) -> Array:
        return np.empty((0, self._layout.states.size))

    def _empty_correction(self, bound: bool) -> Correction:
        """Return the correction of an empty batch, with the types that any other has."""
        numbers, flags = np.empty(0), np.empty(0, bool)
        estimate = QuantityEstimate(numbers, numbers, numbers, numbers)
        return Correction(
            u=self._layout.states.from_rows(self._empty_states()),
            guess_error=numbers,
            error=numbers,
            reliable=flags,
            worse=flags,
            steps=np.empty(0, int),
            fell_back=flags,
            method=np.empty(0, METHOD_DTYPE),
            bound=numbers if bound else None,
            quantities=dict.fromkeys(self._model.quantity_names, estimate),
            errors=dict.fromkeys(self._layout.states.names, numbers),
        )

    def _warn_of_peaks_once(self, m: Array) -> None:
        """Warn of maxima and point values that the mesh does not resolve, judged by this sample.

        They may be singular, or may grow as a finer mesh gives a random field finer detail.
        """
        model = self._model
        if model.has_warned_of_peaks:
            return
        shape_fields = fields_in_morph(model.spec)
        checks = check_peaks(model, m)
        messages = [check.warning(name, shape_fields) for name, check in checks.items()]
        for message in filter(None, [*messages, rough_field_warning(model.spec)]):
            warn(message)
        model.has_warned_of_peaks = True


def _warn_of_unreliable(corrections: list[Correction]) -> None:
    """Warn of the samples whose correction may be no better than the guess."""
    for is_worse, cause in (
        (True, "the correction failed or made things worse"),
        (False, "the guess is too far off for the estimates to hold"),
    ):
        rows = [
            str(row)
            for row, correction in enumerate(corrections)
            if not correction.reliable and correction.worse == is_worse
        ]
        if rows:
            warn(
                f"{cause} for {len(rows)} sample(s): {', '.join(rows[:_MAX_LISTED_SAMPLES])}. "
                "Give a tolerance (tolerance= or --tolerance), which is either met or raises an "
                "error with the cause."
            )
