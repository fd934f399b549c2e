"""Probes: extra solves at inputs that are too rare for a few hundred random samples to meet.

Each probe stands for a small probability, and `tail_corrections.py` turns their values into wider
intervals. Probes are placed:

- in both tails of every input that is not a Gaussian field;
- in every rarely taken *branch* of a `where`, `min`, `max` or `sign` in the user's expressions;
- where an expression that combines several inputs leaves its usual range;
- in both tails of a morph's formula that combines inputs, if a branch depends on the position;
- far along the directions in which the quantities rose in the *pilot*, the first round of solves.

The first four kinds are chosen from many trial draws, which need no solve. A sample's random
variables w are transformed into the PDE's inputs m. Arrays have one row for each sample. The model
solves for the *state* (the discrete solution) and the scalar *quantities* of interest, and a neural
network predicts both. The model's `prior` is the distribution of w.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import batched
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from reprolab.base.arrays import Array
from reprolab.inputs.prior import Prior
from reprolab.inputs.random_streams import generator
from reprolab.model.interface import HasSpec, Model
from reprolab.questions.propagation import failures
from reprolab.questions.propagation.control_variates import BATCH_SIZE
from reprolab.questions.propagation.means.rounds import PILOT_CHUNK
from reprolab.questions.propagation.sampler import Sampler
from reprolab.questions.propagation.tail_corrections import (
    normal_tail_points,
    select_outlying_draws,
    select_rare_branch_draws,
    select_tail_draws,
)
from reprolab.questions.propagation.tallies import Tally
from reprolab.sampling.draws import SobolSampler, point_blocks
from reprolab.sampling.scrambles import chunks, in_sample_order
from reprolab.spec.expressions import branches
from reprolab.spec.expressions.parser import ExpressionTree, evaluate_at, occurrences, parse
from reprolab.study.samples.failures import FailedSample, describe_inputs

# These are choices. Larger values for the trials find rarer branches, but take more time.
_MIN_TRIAL_DRAWS = 2**12
_MAX_TRIAL_DRAWS = 2**17
_MAX_TRIAL_VALUES = 2**24  # in all draws of one search, which limits those of large inputs
_TRIAL_BATCHES = 128  # only one is in memory at a time
_MAX_TRIAL_CELLS = 512  # in which an expression is evaluated
_MIN_TREND = 2  # in standard errors; a smaller correlation with a variable is taken for chance
_MAX_DIRECTIONS = 4
_MAX_ALIGNMENT = 0.9  # the cosine above which a direction counts as probed already

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples, modulo 1, are spread evenly

type _TrialDraws = dict[str, Array]  # w, by input


class ProbeInputs(NamedTuple):
    """The w of some probes, the probability that each stands for, and its family.

    The probes of one tail of an input form a family with a positive number, and those along one
    direction a family with a negative number. All others have the family 0.
    """

    w: Array
    probabilities: Array
    families: Array


def solve_probes(pilot: Array, sampler: Sampler) -> Tally:
    """Choose and solve all probes, given the pilot's quantities as (samples, quantities).

    The result holds each probe's `w`, probability (`shares`) and family, its solved and predicted
    quantities (`true`, `control`), and its solved and predicted state (`u`, `predicted`). A probe
    with no solution is only listed in `failures`, since no estimate depends on it.
    """
    model = sampler.model
    both = probes_from_trial_draws(model, sampler.seed), _probes_along_trends(sampler, pilot)
    w, probabilities, families = map(np.concatenate, zip(*both, strict=True))
    m = model.prior.transforms.apply(w)
    states = np.full((len(w), model.states.size), np.nan)
    values = np.full((len(w), len(model.quantity_names)), np.nan)
    failed = []
    finite_rows = np.flatnonzero(np.isfinite(m).all(axis=1)).tolist()
    for rows in map(list, batched(finite_rows, BATCH_SIZE)):
        solutions = model.solve_where_possible(m[rows], with_quantities=True)
        states[rows], values[rows] = solutions.u, solutions.quantities
        for index, cause in sorted(solutions.failures.items()):
            label = f"probe {rows[index]} (seed {sampler.seed})"
            failed.append(FailedSample(label, describe_inputs(model, m[rows[index]]), cause))
    is_solved = np.isfinite(np.hstack([values, states])).all(axis=1)
    predicted_states, control = sampler.predict(w[is_solved])
    return {
        "w": w[is_solved],
        "true": values[is_solved],
        "u": states[is_solved] - sampler.calibration["centre"],  # less a typical state
        "control": control,
        "predicted": predicted_states,
        "failures": failures.to_array(failed),
        "shares": probabilities[is_solved],
        "families": families[is_solved],
    }


def probes_from_trial_draws(model: Model, seed: int) -> ProbeInputs:
    """Return the probes of the inputs' tails, of rare branches, and of outlying expressions."""
    chosen, probabilities, families = [], [], []
    for number, search in enumerate(_searches(model)):
        for values, probability in _run_search(model, search, seed, number):
            chosen.append(values)
            probabilities.append(probability)
            families.append(number + 1 if search.select is select_tail_draws else 0)
    if not chosen:
        return _no_probes(model)
    # The inputs that a search does not involve get ordinary random values. "edges" is the name of
    # the probes' random stream.
    w = model.prior.draw(seed, "edges", range(_MAX_TRIAL_DRAWS, _MAX_TRIAL_DRAWS + len(chosen)))
    for row, values in zip(w, chosen, strict=True):
        for name, value in values.items():
            row[model.inputs[name].row_slice] = value
    return ProbeInputs(w, np.array(probabilities), np.array(families))


@dataclass(frozen=True)
class _Search:
    """A way to choose probes among trial draws of some inputs."""

    names: list[str]  # of those inputs
    score: Callable[[_TrialDraws], Array]  # gives a number for each draw
    select: Callable[[Array], dict[int, float]]  # maps the scores to indices with probabilities


def _searches(model: Model) -> Iterator[_Search]:
    """Yield the searches. Their order numbers their random streams, so it must not change."""
    prior = model.prior
    for name in prior.random_names:
        if name not in prior.fields:  # the Gaussian random fields
            for sign in 1, -1:
                yield _Search([name], partial(_most_extreme_value, name, sign), select_tail_draws)
        transform = parse(prior.transforms.specs[name].transform)
        for condition in dict.fromkeys(branches.random_conditions(transform)):
            score = partial(_count_in_transform, model, name, condition)
            yield _Search([name], score, select_rare_branch_draws)
    if isinstance(model, HasSpec):  # otherwise its expressions are not known
        yield from _searches_in_expressions(model)


def _searches_in_expressions(model: HasSpec) -> Iterator[_Search]:
    """Yield searches in the expressions of the model's spec, the user's YAML description."""
    spec = model.spec
    conditions = [*branches.problem_conditions(spec)]
    expressions = [*branches.problem_trees(spec)]
    for name in model.quantity_names:
        conditions += branches.quantity_conditions(spec, name)
        expressions += branches.quantity_trees(spec, name)
    for condition in dict.fromkeys(conditions):
        if not branches.needs_state(spec, condition):
            score = partial(_sum_over_cells, model, condition)
            yield _Search(
                sorted(branches.random_variables(condition)), score, select_rare_branch_draws
            )
    # Also search the terms that combine inputs: branches that are common one by one may rarely be
    # taken together, and a term without branches may still have rare extreme values.
    terms = [term for tree in expressions for term in branches.input_combinations(spec, tree)]
    for term in dict.fromkeys(terms):
        score = partial(_sum_over_cells, model, term)
        yield _Search(sorted(branches.random_variables(term)), score, select_outlying_draws)
    # Moving the mesh for every draw would take too long. A branch that only few shapes reach is
    # sought where the motions are extreme instead. The tails of single inputs are probed already.
    if any(map(branches.uses_moved_position, conditions)):
        for motion in dict.fromkeys(branches.morph_trees(spec)):
            if len(names := sorted(branches.random_variables(motion))) > 1:
                for signed in motion, ("neg", motion):
                    yield _Search(names, partial(_sum_over_cells, model, signed), select_tail_draws)


def _run_search(
    model: Model, search: _Search, seed: int, number: int
) -> Iterator[tuple[_TrialDraws, float]]:
    """Yield the values of each chosen draw, and the probability that it stands for."""
    size = sum(model.inputs[name].size for name in search.names)
    draw_count = int(np.clip(_MAX_TRIAL_VALUES // size, _MIN_TRIAL_DRAWS, _MAX_TRIAL_DRAWS))
    batch_size = draw_count // _TRIAL_BATCHES

    def draw_batch(batch: int) -> _TrialDraws:
        random = generator(seed, "edges", number, batch, 0)
        return model.prior.draw_inputs(search.names, random, batch_size)

    scores = np.concatenate([search.score(draw_batch(batch)) for batch in range(_TRIAL_BATCHES)])
    for index, probability in search.select(scores).items():
        batch, row = divmod(index, batch_size)  # the batch is drawn again instead of being kept
        yield {name: w[row] for name, w in draw_batch(batch).items()}, probability


def _most_extreme_value(name: str, sign: int, draws: _TrialDraws) -> Array:
    return np.asarray((sign * draws[name]).max(axis=1))


def _count_in_transform(
    model: Model, name: str, condition: ExpressionTree, draws: _TrialDraws
) -> Array:
    """Count the input's values at which a condition in its transform holds."""
    return np.asarray(evaluate_at(condition, model.inputs[name].points, w=draws[name]).sum(axis=1))


@np.errstate(all="ignore")
def _sum_over_cells(model: HasSpec, expression: ExpressionTree, draws: _TrialDraws) -> Array:
    """Sum an expression over the centres of some cells. For a condition, that is a count."""
    layout, spec = model.layout, model.spec
    inputs = [model.inputs[name] for name in draws]
    symbols = set(occurrences(expression))
    cell_count = len(layout.mesh.cells)
    is_uniform = all(part.size == 1 for part in inputs) and symbols <= set(draws)
    stride = cell_count if is_uniform else 1 + cell_count // _MAX_TRIAL_CELLS
    cells = np.arange(0, cell_count, stride)
    values = {}
    if spec.time and branches.TIME_VARIABLE in symbols:  # each cell is tried at a time of its own
        cells = np.resize(cells, _MAX_TRIAL_CELLS)
        values[branches.TIME_VARIABLE] = spec.time.end * (
            _GOLDEN_RATIO * np.arange(_MAX_TRIAL_CELLS) % 1
        )
    for part in inputs:
        m = evaluate_at(spec.distributions[part.name].transform, part.points, w=draws[part.name])
        values[part.name] = m[:, part.cells[cells]].mean(axis=2)  # over its points in each cell
    vertices = layout.lagrange_field(1)
    centres = vertices.points[vertices.cells[cells]].mean(axis=1)
    return np.asarray(evaluate_at(expression, centres, **values).sum(axis=1))


def _probes_along_trends(sampler: Sampler, pilot: Array) -> ProbeInputs:
    """Return probes in both tails of each direction in which the pilot's quantities rise."""
    draws = sampler.draws
    directions = _trend_directions(sampler, pilot)
    if not directions:
        return _no_probes(sampler.model)
    distances, probabilities = normal_tail_points()  # signed, in standard deviations
    random = generator(sampler.seed, "edges", 1, 1)  # two keys, unlike the searches' streams
    along = np.repeat(directions, len(distances), axis=0)
    count = len(along)
    # Each probe is a random point, moved along its direction to the wanted distance.
    points = random.standard_normal(along.shape)
    points += along * (np.resize(distances, count) - (points * along).sum(axis=1))[:, None]
    # `rows` adds the Gaussian variables that a point leaves out, and `raw_values` maps all to w.
    w = draws.latent.raw_values(draws.rows(points, random))
    families = -1 - np.arange(count) // len(distances)  # a negative number for each direction
    return ProbeInputs(w, np.resize(probabilities, count), families)


def _trend_directions(sampler: Sampler, pilot: Array) -> list[Array]:
    """Return distinct unit vectors, among the standard normal coordinates of the Sobol points.

    A quantity's trend is the correlation of its normal scores with each coordinate.
    """
    count = len(pilot)
    ranks = np.argsort(np.argsort(pilot, axis=0), axis=0)
    trends = ndtri((ranks + 0.5) / count).T @ _pilot_points(sampler, count) / count
    trends[np.abs(trends) < _MIN_TREND / count**0.5] = 0
    probed_axes = _independent_scalar_axes(sampler.model.prior, sampler.draws)
    directions: list[Array] = []
    for trend in trends[np.ptp(pilot, axis=0) > 0]:
        if not trend.any() or len(directions) == _MAX_DIRECTIONS:
            continue
        direction = trend / np.linalg.norm(trend)
        cosines = [*direction[probed_axes], *(direction @ other for other in directions)]
        if np.abs(cosines).max(initial=0) < _MAX_ALIGNMENT:
            directions.append(direction)
    return directions


def _independent_scalar_axes(prior: Prior, draws: SobolSampler) -> list[int]:
    """Return the coordinates whose tails are those of one input, and so have been probed.

    The coordinate of a correlated input is only its departure from what the others predict.
    """
    scalars = [name for name, span in draws.spans.items() if span.stop - span.start == 1]
    axes = zip(scalars, draws.scalar_dimensions, strict=True)
    return [axis for name, axis in axes if name not in prior.copula.names]  # the correlated inputs


def _pilot_points(sampler: Sampler, count: int) -> Array:
    """Return the standard normal points from which the pilot's samples were drawn."""
    pilot_chunks = chunks(count, PILOT_CHUNK)
    points = []
    for chunk in pilot_chunks:
        blocks = point_blocks(chunk, sampler.seed, "propagation", sampler.draws.dimensions, count)
        normals, _ = next(blocks)
        points.append(normals)
    return in_sample_order(pilot_chunks, points)


def _no_probes(model: Model) -> ProbeInputs:
    return ProbeInputs(np.zeros((0, model.inputs.size)), np.zeros(0), np.zeros(0, int))
