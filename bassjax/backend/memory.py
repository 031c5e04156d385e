"""How many numbers the work on one curve holds on an accelerator.

Each term is a bound on what one part of a method keeps. `make bench-gpu` sets their sums against
the compiler's own figures.
"""

from bassjax.inference.dispatch import Method
from bassjax.linalg.low_rank import few_enough_for_a_loop
from bassjax.model.assembly import model_of
from bassjax.model.core import basis
from bassjax.model.core.problem import COMPONENTS_AT_ONCE, TRIALS_AT_ONCE
from bassjax.model.spec import Spec

SWEEPS = 96  # arrays of points: a pair of sweeps, with its data and results
EXTENDED_COPIES = 8  # the extended sweeps fill a CPU's cache as that many plain ones do
_PER_COMPONENT = 20  # arrays of points, for each further pair of sweeps
_PER_CURVE = 1024  # for the trend of the gaps
_PER_KNOT = 64
_PER_COLUMN = 64  # arrays of points, in the extended sweeps
_MOST_ALTERNATIVES = 40  # or the components that are made of them
_PER_DERIVATIVE = 48  # arrays of points, for each row of a Hessian
_PER_DRAW = 256  # all that is watched, in two layouts, and one quantity's ranks
_COPIES = 4  # of a mixture: gathered, transposed, padded and returned


def _knots(spec: Spec, width: int) -> int:
    return spec.knots or basis.knots_for(width)


def extended_copies(spec: Spec) -> int:
    columns = 1 + model_of(spec).column_count  # with y
    return EXTENDED_COPIES * (1 if few_enough_for_a_loop(columns) else 2)


def of_sweeps(spec: Spec, width: int) -> int:
    model = model_of(spec)
    arrays = SWEEPS + 32 * len(model.per_point + model.per_knot)
    columns = 1 + model.column_count + 2 * model.closed  # y, and the forces that close a cycle
    arrays += model.extended * (SWEEPS + _PER_COLUMN * columns)
    return arrays * width + _PER_KNOT * _knots(spec, width) + _PER_CURVE


def of_components(spec: Spec, width: int, components: int) -> int:
    """The values held by plain sweeps that run side by side, in a search or over a mixture."""
    at_once = min(max(components, TRIALS_AT_ONCE), COMPONENTS_AT_ONCE)
    return 0 if model_of(spec).extended else _PER_COMPONENT * at_once * width


def of_mixture(spec: Spec, width: int, components: int) -> int:
    model = model_of(spec)
    each = 8 + _knots(spec, width) * (1 + len(model.per_knot)) + width * len(model.per_point)
    return _COPIES * components * each


def _of_modes(spec: Spec, method: Method, width: int) -> int:
    from bassjax.inference import modes

    dimension = 1 + _knots(spec, width) * spec.adaptive
    if method.name == "inla":
        points, at_once = len(modes.for_dimension(dimension).points), modes.POINTS_AT_ONCE
    else:
        points, at_once = 4 * dimension, 0  # at most
    hessian = dimension * (_PER_DERIVATIVE * width + 16 * dimension)
    return (
        hessian
        + at_once * SWEEPS // 2 * width
        + of_mixture(spec, width, method.laplace.nodes * points)
    )


def _of_chains(spec: Spec, method: Method, width: int) -> int:
    sampler = method.lengths
    whitening = 4 * _knots(spec, width) ** 2 * (method.name != "gibbs")
    keys = 4 * max(sampler.warmup, 2000)
    each = of_sweeps(spec, width) + whitening + keys + _PER_DRAW * sampler.draws
    return sampler.chains * (each + of_mixture(spec, width, sampler.kept))


def of_fit(spec: Spec, method: Method, width: int) -> int:
    total = of_sweeps(spec, width) * model_of(spec).alternative_count
    total += model_of(spec).extended * of_mixture(spec, width, _MOST_ALTERNATIVES)
    many = method.name != "laplace" or spec.model == "sde2"
    total += of_components(spec, width, COMPONENTS_AT_ONCE if many else 1)
    if method.name == "inla" or spec.model == "sde2":
        total += _of_modes(spec, method, width)
    return total + (_of_chains(spec, method, width) if method.samples else 0)
