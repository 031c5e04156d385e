"""A group's effect at each t by weighted least squares, with a cluster-robust variance.

Each replicate's influence on the estimate is scaled so that its square is unbiased where all units
have one spread, and the degrees of freedom are Bell and McCaffrey's (2002). For two plain groups
that is Welch's test, and for pairs the paired t-test. The variance is kept in three parts: from the
replicates that are in the control alone, in the other group alone, and in both.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bassjax.groups.design import Arrangement

Values = Float[np.ndarray, "replicates units comparisons #t"]
AtEachT = Float[np.ndarray, "comparisons t"]
Parts = Float[np.ndarray, "parts comparisons t"]
CONTROL, COMPARED, PAIRED = range(3)
_COLLINEAR = 1e-10  # the share of a column's squares that the earlier ones leave
_NO_RESIDUAL = 1e-7  # one minus a leverage
_ROUNDING = 1e-11  # an sd, over the values' size


class Effect(NamedTuple):
    estimate: AtEachT  # NaN where it is confounded
    variance: Parts  # NaN where a replicate stands alone, and 0 where all agree
    size: Parts  # the variance, if each unit's were 1
    df: Parts
    own_df: Parts  # higher where an adjustment ties the parts together
    arc: AtEachT  # the angle by which the replicates' influences have turned since the last t
    replicates: Int[np.ndarray, "parts comparisons 1"]  # that have an influence


def _inner(x: Values, y: Values) -> AtEachT:
    return np.sum(x * y, axis=(0, 1))


def _without(x: Values, basis: list[Values]) -> Values:
    for direction in basis:
        x = x - direction * _inner(direction, x)
    return x


def _orthonormal(columns: list[Values]) -> tuple[list[Values], AtEachT]:
    """A Gram-Schmidt basis, with zeros for a column that the earlier ones explain. Also returns one
    over the length of what is left of the last."""
    basis: list[Values] = []
    for column in columns:
        rest = _without(column, basis)
        squares = _inner(rest, rest)
        inverse = np.where(squares > _COLLINEAR * _inner(column, column), squares, np.inf) ** -0.5
        basis.append(rest * inverse)
    return basis, inverse


def without_nuisance(arranged: Arrangement, values: Values, seen: Values) -> Values:
    """The residuals of the units that are `seen`, from a mean that both groups share."""
    return _without(seen * values, _orthonormal([seen * x for x in arranged.nuisance])[0])


def _degrees_of_freedom(
    size: np.ndarray,
    leverage: np.ndarray,
    member: Bool[np.ndarray, "parts replicates comparisons 1"],
) -> tuple[Parts, Parts]:
    """They are Satterthwaite's. The covariance of two replicates' influences is minus the inner
    product of their `leverage`, which has the columns in its first axis."""
    products = np.stack([np.einsum("ikct,jkct->ijct", leverage * x, leverage) for x in member])
    cross = np.einsum("aijct,bijct->abct", products, products)
    diagonal = np.sum(member * (size**2 - np.sum(leverage**2, axis=0) ** 2), axis=1)
    squared = np.sum(member * size, axis=1) ** 2
    df, own = (
        np.where(squared > 0, squared / (diagonal + x), 1)
        for x in (cross.sum(axis=1), np.einsum("aact->act", cross))
    )
    return df, own


@np.errstate(all="ignore")
def regress(arranged: Arrangement, values: Values, weight: Values) -> Effect:
    root = np.sqrt(weight) * arranged.filled
    basis, inverse = _orthonormal([root * x for x in (*arranged.nuisance, arranged.compared)])
    coefficient, response = basis[-1] * inverse, np.where(arranged.filled, root * values, 0)
    estimate = np.where(inverse > 0, _inner(coefficient, response), np.nan)

    matters = basis[-1] ** 2 > _COLLINEAR**2
    in_control, in_compared = (
        np.any(matters & (arranged.compared == k), axis=(1, 3))[..., None] for k in (0, 1)
    )
    member = np.stack(
        [in_control & ~in_compared, in_compared & ~in_control, in_control & in_compared]
    )
    size = np.sum(coefficient**2, axis=1)
    leverage = np.stack([np.sum(coefficient * x, axis=1) for x in basis])
    free = np.where(matters.any(axis=1), 1 - np.sum(leverage**2, axis=0) / size, 1)
    influence = np.sum(coefficient * _without(response, basis), axis=1) / np.sqrt(free)

    count = member.sum(axis=1)
    fewest = (count[:PAIRED] + count[PAIRED])[0 if arranged.nuisance else COMPARED :].min(axis=0)
    replicated = (fewest > 1) & (free.min(axis=0) > _NO_RESIDUAL)
    variance = np.einsum(
        "akct,kct->act", np.broadcast_to(member, (3, *influence.shape)), influence**2
    )
    varies = variance > _ROUNDING**2 * _inner(coefficient**2, response**2)
    variance = np.where(replicated, variance * varies, np.nan)

    direction = influence / np.sqrt(variance.sum(axis=0))
    chord = np.linalg.norm(np.diff(direction, axis=-1, prepend=np.nan), axis=0)
    arc = np.where(np.isfinite(chord), 2 * np.arcsin(np.minimum(chord / 2, 1)), np.pi / 2)
    parts = (
        np.sum(member * size, axis=1),
        *_degrees_of_freedom(size, leverage / np.sqrt(free), member),
    )
    size, df, own_df = (np.broadcast_to(x, variance.shape) for x in parts)
    return Effect(estimate, variance, size, df, own_df, arc, count)


def joined(pieces: list[tuple[np.ndarray, Effect]]) -> Effect:
    """Join the arrangements' effects, in the order of their comparisons."""
    numbers, effects = zip(*pieces, strict=True)
    order = np.argsort(np.concatenate(numbers))
    return Effect._make(
        np.concatenate(x, axis=-2)[..., order, :] for x in zip(*effects, strict=True)
    )
