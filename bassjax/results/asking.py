"""Put a query to a group of fitted curves. New points join the mesh as missing observations,
which leaves the posterior as it was, and the sweeps run again for each component of the mixture.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from bassjax.backend.devices import at_home
from bassjax.backend.kernel import Answer
from bassjax.backend.run import by_size, map_curves
from bassjax.data.categories import as_numbers
from bassjax.data.inputs import Times, covariates_at, encode_times
from bassjax.data.ragged import Ragged, is_ragged
from bassjax.data.standardise import Rows, with_points
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.options.advice import OptionError, Use
from bassjax.options.declared import covariate_names
from bassjax.posterior.query import Query, QueryInputs, QueryKernel, RestoreAnswer, Selection
from bassjax.results.fits import Context, Fits, Group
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
from bassjax.support.limits import refuse_too_many_points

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

    group = on_host(group).without_outliers(context.spec)
    return over_flat_batch(answer, (group, *on_host((t, vectors, covariates))), group.batch)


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


class NewPoints(NamedTuple):
    """Each list has an entry for each group of curves."""

    t: list[AnyArray]
    covariates: list[tuple[AnyArray, ...]]
    ragged: Ragged | None
    listed: bool  # whether answers are lists, where the curves are ragged


def _in_order(fits: Fits, covariates: Mapping[str, object] | None) -> dict[str, object]:
    if covariates is None:
        return {}
    wanted, levels = fits.context.spec.covariates, fits.context.spec.levels
    covariates = as_numbers({x: covariates[x] for x in covariate_names(covariates)}, levels)
    if set(given := covariates) != set(wanted):
        raise OptionError(
            f"{{}} has {list(given)}, but this fit's are {list(wanted)}.", Use("covariates")
        )
    return {name: covariates[name] for name in wanted}


def new_points(
    fits: Fits, t_new: Times | None, covariates: Mapping[str, object] | None
) -> NewPoints:
    axis, ragged, given = fits.context.axis, fits.ragged, _in_order(fits, covariates)
    if t_new is None:
        times, own = [x.rows.t for x in fits.groups], [x.rows.covariates for x in fits.groups]
        return NewPoints(times, covariates_at(given, ragged, times) if given else own, ragged, True)
    if is_ragged(t_new):
        if fits.shape != (len(t_new),):
            raise ValueError(f"t_new lists {len(t_new)} curves, but the fit has {fits.shape}.")
        rows = [encode_times(row, axis, "t_new") for row in t_new]
        members = ragged.members if ragged else (np.arange(len(rows)),)
        ragged = Ragged(members, np.array([len(row) for row in rows]))
        times = ragged.pad(rows)
        return NewPoints(times, covariates_at(given, ragged, times), ragged, True)
    t = encode_times(t_new, axis, "t_new")
    t = t.reshape(1) if t.ndim == 0 else t
    refuse_too_many_points(int(np.prod(fits.shape)), t.shape[-1])
    try:
        t = namespace(t).broadcast_to(t, (*fits.shape, t.shape[-1]))
    except ValueError:
        raise ValueError(
            f"t_new has shape {t.shape}. Give points shared by all curves, shaped (k,), or "
            f"points for each curve, shaped {(*fits.shape, 'k')}."
        ) from None
    (values,) = covariates_at(given, None, [t], "t_new")
    if ragged is None:
        return NewPoints([t], [values], None, False)
    each = [tuple(x[members] for x in values) for members in ragged.members]
    return NewPoints([t[members] for members in ragged.members], each, ragged, False)
