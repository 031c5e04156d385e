"""Put a query to a group of fitted curves. New points join the mesh as missing observations,
which leaves the posterior as it was, and the sweeps run again for each component of the mixture."""

from collections.abc import Callable

import jax
import numpy as np

from bassjax.backend.by_size import by_size
from bassjax.backend.devices import at_home
from bassjax.backend.kernel import Answer
from bassjax.backend.run import map_curves
from bassjax.batch.standardise import Rows, with_points
from bassjax.kernels.queries import Query, QueryInputs, QueryKernel, RestoreAnswer, Selection
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.results.fits import Context, Group
from bassjax.status import Status
from bassjax.support.arrays import (
    AnyArray,
    Tree,
    is_traced,
    namespace,
    on_host,
    over_flat_batch,
    some_curves,
)

_VALUES_PER_PIECE = 1 << 22


def ask(
    context: Context,
    group: Group,
    t: AnyArray | None,
    query: Query[Answer],
    argument: AnyArray | None = None,
    tail: float = 0.025,
    covariates: tuple[AnyArray, ...] = (),
) -> Answer:
    """Answer at `t`, shaped (*batch, points), or at the data if it is None.

    The argument is a vector, for all curves or for each. By default it is the points' range.
    Without `covariates` for the new points, those of the data are interpolated.
    """
    length = group.rows.y.shape[-1]
    start, stop = (0, length) if t is None else (length, length + t.shape[-1])
    vector = np.array([start, stop], np.int32) if argument is None else argument
    vectors = namespace(vector).broadcast_to(vector, (*group.batch, vector.shape[-1]))

    def answer(flat: tuple[Group, AnyArray | None, AnyArray, tuple[AnyArray, ...]]) -> Answer:
        (rows, fitted, number), t, vectors, covariates = flat
        xp = namespace(flat)
        failed = fitted.status == Status.FAILED
        if is_traced(failed) or failed.any():
            rows = rows._replace(y=xp.where(failed[:, None], np.nan, rows.y))
        if t is not None:
            rows = with_points(rows, t, covariates)
        level = fitted.mixture.level
        restore = RestoreAnswer(query, Selection(start, stop, fitted.points.mean.dtype.name, tail))
        compute = at_home(context.compute, context.home)

        def run(spec: Spec, curves: tuple[Rows, QueryInputs]) -> Answer:
            kernel = QueryKernel(spec, level.dtype.name, query, level.shape[1])
            return map_curves(kernel, restore, *curves, compute, context.in_groups)

        given = QueryInputs._make((fitted.mixture, number, vectors))
        sizes = model_of(context.spec).sizes_in(fitted.mixture.latent)
        return by_size(run, context.spec, sizes, (rows, given))

    return over_flat_batch(answer, on_host((group, t, vectors, covariates)), group.batch)


def in_pieces(
    function: Callable[[Tree], Answer], tree: Tree, batch: tuple[int, ...], size: int
) -> Answer:
    """Apply a function that needs `size` values per curve to a few curves at a time."""

    def piecewise(flat: Tree) -> Answer:
        count, step = int(np.prod(batch)), max(1, _VALUES_PER_PIECE // max(size, 1))
        if is_traced(flat) or count <= step:
            return function(flat)
        pieces = [function(some_curves(flat, slice(i, i + step))) for i in range(0, count, step)]
        return jax.tree.map(lambda *x: namespace(x).concatenate(x), *pieces)

    return over_flat_batch(piecewise, on_host(tree), batch)
