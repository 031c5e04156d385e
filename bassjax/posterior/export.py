"""A result as ArviZ data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bassjax.batch.arrays import key_bits
from bassjax.extras import import_extra
from bassjax.posterior.hyperparameters import refuse_ragged
from bassjax.posterior.queries import Question, ask

if TYPE_CHECKING:
    from bassjax.posterior.result import Result

_DRAWS_WITHOUT_CHAINS = 1000


def to_arviz(result: "Result", key: Any) -> Any:
    arviz = import_extra("arviz", "arviz")
    refuse_ragged(result, "to_arviz")
    context, group, rank = result._context, result._groups[0], len(result.shape)
    chains = context.chains or 1
    count = group.fitted.mixture.level.shape[-1] if context.chains else _DRAWS_WITHOUT_CHAINS
    question = Question("draws", count=count, in_order=bool(context.chains))
    drawn = ask(context, group, None, question, key_bits(key))

    posterior = {"f": drawn.level}
    for name, values in ask(context, group, None, Question("hyperparameters")).items():
        chosen = drawn.component.reshape(drawn.component.shape + (1,) * (values.ndim - rank - 1))
        posterior[name] = np.take_along_axis(values, chosen, axis=rank)
    posterior["noise_sd"] = drawn.noise_sd
    # Knots that no curve uses are all NaN.
    log_lambda = posterior["log_lambda"]
    posterior["log_lambda"] = log_lambda[..., ~np.isnan(log_lambda).all(tuple(range(rank + 1)))]
    for name, values in posterior.items():
        by_draw = np.moveaxis(values, rank, 0)
        posterior[name] = by_draw.reshape(chains, count // chains, *by_draw.shape[1:])

    curves = ["curve"] if rank == 1 else [f"curve_{i}" for i in range(rank)]
    last = {"f": ["point"], "y": ["point"], "t": ["point"], "log_lambda": ["knot"]}
    dims = {name: curves + last.get(name, []) for name in [*posterior, "y", "t"]}
    groups = {
        "posterior": posterior,
        "observed_data": {"y": np.asarray(result.y)},
        "constant_data": {"t": np.asarray(result.t)},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, dims=dims)
    return arviz.from_dict(groups, dims=dims)
