"""Simulation-based calibration: data drawn from the prior gives the truth a uniform rank among a
correct sampler's draws. The data comes from the paper's dense matrices, not from the sweeps."""

from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from bassjax import Priors, linalg, model
from bassjax.data.standardise import Rows, standardise
from bassjax.inference import gibbs, hmc, nuts
from bassjax.model.core.problem import Problem
from bassjax.model.spec import Spec
from bassjax.options.settings import RunLengths

T = np.array([0.0, 0.1, 0.25, 0.3, 0.5, 0.65, 0.8, 1.0])
KNOTS, DRAWS = 5, 9
PRIORS = Priors(tau=(8, 2), delta=(4, 200), eta=(4, 200), kappa=3, centre=False)
QUANTITIES = ("log(δ/τ)", "log η", "the field's mean", "log λ at the first knot")
# The prior on the curve's straight part is flat. Drawing that part from a box, and keeping only
# data well inside the box, is exact: choosing by the data does not change the posterior.
_KEPT_NORM, _BOX = 12.0, 16.0
FAULTS = {
    "gibbs": (gibbs, "log_proposal_density"),
    "nuts": (Problem, "sde2_normaliser"),
    "hmc": (Problem, "sde2_normaliser"),
}


def _quantities(log_ratio: Any, log_eta: Any, field: Any) -> Any:
    return jnp.stack([log_ratio, log_eta, field.mean(-1), log_ratio - field[..., 0]], axis=-1)


def draw_from_prior(spec: Spec, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng, tries, knots = np.random.default_rng(seed), 8 * count, np.linspace(0, 1, KNOTS)
    tau, delta, eta = (
        rng.gamma(shape, 1 / rate, tries) for shape, rate in (PRIORS.tau, PRIORS.delta, PRIORS.eta)
    )
    covariance = np.linalg.inv(
        jax.jit(lambda t: linalg.to_dense(model.matern_precision(t, PRIORS.kappa)))(knots)
    )
    nu = rng.multivariate_normal(np.zeros(KNOTS), covariance, tries) / np.sqrt(eta)[:, None]
    lam = np.exp([np.interp(T, knots, row) for row in nu])
    precision = model.sde2_precision if spec.model == "sde2" else model.sde1_precision
    values, vectors = np.linalg.eigh(
        jax.jit(jax.vmap(lambda lam: linalg.to_dense(precision(T, lam))))(lam)
    )
    rough = rng.normal(size=(tries, len(T) - 2)) / np.sqrt(delta[:, None] * values[:, 2:])
    curves = np.einsum(
        "rij,rj->ri", vectors, np.hstack([rng.uniform(-_BOX, _BOX, (tries, 2)), rough])
    )
    y = curves + rng.normal(size=curves.shape) / np.sqrt(tau)[:, None]
    kept = np.flatnonzero(np.linalg.norm(y, axis=1) < _KEPT_NORM)[:count]
    return y[kept], np.asarray(_quantities(np.log(delta / tau), np.log(eta), -2 * nu))[kept]


def p_values(method: str, model_name: str, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Of uniform ranks for each of `QUANTITIES`: as the sampler is, and with its fault put in."""
    spec = Spec(model=model_name, mesh="linear", knots=KNOTS, priors=PRIORS)
    sampler, thin = {"gibbs": (gibbs, 40), "nuts": (nuts, 4), "hmc": (hmc, 4)}[method]
    settings = RunLengths(chains=1, warmup=150, draws=2 * DRAWS, thin=thin, kept=DRAWS)
    owner, name = FAULTS[method]
    intact = getattr(owner, name)

    def sample(curve: Any, key: Any, share: Any) -> Any:
        problem, zero = Problem(spec, curve), jnp.zeros(())
        start = problem.plain_hyper(zero)
        with mock.patch.object(owner, name, lambda *arguments: share * intact(*arguments)):
            drawn, _ = sampler.infer(problem, settings, start, zero - 4, key)
        return _quantities(curve.log_lambda_unit - drawn.level, drawn.log_range, drawn.field)

    with jax.enable_x64(True):
        y, truth = draw_from_prior(spec, count, seed)
        curves, _ = standardise(Rows(T[None], y, None), spec, "float64")
        curves = jax.tree.map(lambda x: np.broadcast_to(x, (len(y), *x.shape[1:])), curves)
        keys = jax.random.split(jax.random.key(seed), len(y))
        run = jax.jit(lambda share: jax.lax.map(lambda x: sample(*x, share), (curves, keys)))
        ranks = [np.sum(np.asarray(run(share)) < truth[:, None], axis=1) for share in (1.0, 0.0)]
    sound, broken = (
        np.array(
            [stats.chisquare(np.bincount(column, minlength=DRAWS + 1)).pvalue for column in x.T]
        )
        for x in ranks
    )
    return sound, broken
