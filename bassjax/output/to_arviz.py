"""A result as ArviZ data."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from bassjax.posterior.draws import AskDraws
from bassjax.posterior.parameters import OWN_PROBABILITY, AskHyperparameters
from bassjax.results.asking import ask
from bassjax.results.fits import Fits
from bassjax.results.scales import link_for
from bassjax.support.arrays import key_bits
from bassjax.support.extras import import_extra

if TYPE_CHECKING:
    from xarray import DataTree

_DRAWS_WITHOUT_CHAINS = 1000


def to_arviz(fits: Fits, key: int | jax.Array) -> "DataTree":
    arviz = import_extra("arviz", "arviz")
    context, group, rank = fits.context, fits.only_group("to_arviz"), len(fits.shape)
    chains = context.chains or 1
    count = group.fitted.mixture.level.shape[-1] if context.chains else _DRAWS_WITHOUT_CHAINS
    query = AskDraws(count, in_order=bool(context.chains))
    drawn = ask(context, group, None, query, key_bits(key))

    link = link_for(context.spec)
    posterior = {"f": link.inverse(drawn.value) if link else drawn.value}
    table = ask(context, group, None, AskHyperparameters(context.spec.knots))
    for name, values in table.items():
        if name.removesuffix(OWN_PROBABILITY) + OWN_PROBABILITY in table:
            continue
        chosen = drawn.component.reshape(drawn.component.shape + (1,) * (values.ndim - rank - 1))
        posterior[name] = np.take_along_axis(np.asarray(values), np.asarray(chosen), axis=rank)
    if "noise_sd" in posterior:
        posterior["noise_sd"] = drawn.noise_sd
    # Knots that no curve uses are all NaN.
    log_lambda = posterior["log_lambda"]
    posterior["log_lambda"] = log_lambda[..., ~np.isnan(log_lambda).all(tuple(range(rank + 1)))]
    for name, draws in posterior.items():
        by_draw = np.moveaxis(np.asarray(draws), rank, 0)
        posterior[name] = by_draw.reshape(chains, count // chains, *by_draw.shape[1:])

    curves = ["curve"] if rank == 1 else [f"curve_{i}" for i in range(rank)]
    last = {"f": ["point"], "y": ["point"], "t": ["point"], "log_lambda": ["knot"]}
    dims = {name: curves + last.get(name, []) for name in [*posterior, "y", "t"]}
    groups = {
        "posterior": posterior,
        "observed_data": {"y": np.asarray(group.rows.y)},
        "constant_data": {"t": np.asarray(context.axis.decode(group.rows.t))},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, dims=dims)
    return arviz.from_dict(groups, dims=dims)
