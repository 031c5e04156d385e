"""Run curves that need different numbers of columns apart, so that none pays for another's."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Int

from bassjax.backend.kernel import Answer
from bassjax.model.spec import Spec
from bassjax.support.arrays import Tree, is_traced, some_curves


def by_size(
    run: Callable[[Spec, Tree], Answer],
    spec: Spec,
    sizes: Int[np.ndarray, "curves seasons"] | None,
    curves: Tree,
) -> Answer:
    """Under a trace, all get the largest."""
    if sizes is None:
        return run(spec, curves)
    distinct, which = np.unique(sizes, axis=0, return_inverse=True)
    if len(distinct) == 1 or is_traced(curves):
        return run(spec.with_harmonics(sizes.max(axis=0)), curves)
    members = [np.flatnonzero(which == i) for i in range(len(distinct))]
    answers = [
        run(spec.with_harmonics(size), some_curves(curves, places))
        for size, places in zip(distinct, members, strict=True)
    ]
    back = np.argsort(np.concatenate(members))
    return jax.tree.map(lambda *x: np.concatenate(x)[back], *answers)
