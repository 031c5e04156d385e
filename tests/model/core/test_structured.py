"""Each structure, and their combinations, against one dense Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bassjax.data.standardise import Rows, standardise
from bassjax.model.core.structured import StructuredProblem
from bassjax.model.spec import SeasonSpec, Spec
from tests.helpers import in_numpy
from validation.dense import posterior

N = 14
SPECS = {
    "correlated": Spec(noise="correlated"),
    "jumps in a cycle": Spec(jumps=True, repeats="period"),
    "all that goes with a season": Spec(
        noise="correlated", jumps=True, repeats="season", seasons=(SeasonSpec(),)
    ),
    "a season that drifts": Spec(
        repeats="season", seasons=(SeasonSpec(harmonics=3),), seasons_drift=True
    ),
}


def example(spec):
    """With uneven gaps, a tie, weights, missing values, and one of those before the data."""
    rng = np.random.default_rng(1)
    t, y = np.sort(rng.uniform(0, 10, N)), rng.normal(size=N)
    t[4], y[[0, 8]] = t[3], np.nan
    repeat = {None: None, "period": np.full(N, 10.7), "season": np.full(N, 2.9)}[spec.repeats]
    rows = jax.tree.map(lambda x: x[None], Rows(t, y, rng.uniform(0.5, 2, N), repeat))
    curve = jax.tree.map(lambda x: jnp.asarray(x[0]), standardise(rows, spec, "float64")[0])
    problem = StructuredProblem(spec, curve)
    given = {
        "time_scale": 1.7,
        "correlated_share": 0.8,
        "jump_variance": 9.0 * (curve.rank == 7),
        "season_log_variance": -np.arange(84.0),
        "season_pattern": rng.normal(size=(2, 84)),
        "season_drift": -np.ones(3),
    }
    hyper = problem.plain_hyper(jnp.array(-1.0))
    latent = {name: jnp.asarray(given.get(name, x)) for name, x in hyper.latent.items()}
    return problem, hyper._replace(field=jnp.asarray(rng.normal(size=problem.size)), latent=latent)


def dense(problem, hyper, q=None, without=None, more_jump=0):
    curve, structure = problem.curve, problem.structure(hyper.latent)
    h, p, y = map(np.array, (curve.h, curve.p, jnp.where(curve.observed, curve.y, np.nan)))
    y[[] if without is None else without] = np.nan
    t, sd = np.append(0, np.cumsum(h[:-1])), np.where(p > 0, p, 1) ** -0.5
    noise = np.eye(N)
    if structure.correlated:
        noise = 0.2 * noise + 0.8 * np.exp(-np.abs(t - t[:, None]) / 1.7)
    return posterior(
        h,
        np.array(h * problem.rate(hyper)) if q is None else q,
        y,
        sd * noise * sd[:, None],
        more_jump + (0 if structure.jump is None else np.array(structure.jump)),
        structure.columns and np.vstack(structure.columns[:2]),
        structure.closed,
    )


@pytest.mark.parametrize("name", SPECS)
def test_moments_likelihood_gradient_and_draws(name, x64):
    problem, hyper = example(SPECS[name])
    right, curve = dense(problem, hyper), problem.curve
    count = 3 * (N + 1) + 24
    normals = jnp.eye(count, count + 1, 1)

    def everything(hyper):
        drawn = problem.draws(hyper, normals[:-24].reshape(N + 1, 3, -1), normals[-24:])
        return *problem.smooth_with_scores(hyper), problem.marginals(hyper), jnp.vstack(drawn)

    smoothed, scores, found, drawn = in_numpy(everything, hyper)
    state, close = found.state, {"atol": 2e-4}
    np.testing.assert_allclose(np.append(state.w, state.s), right.mean, **close)
    np.testing.assert_allclose(np.append(state.ww, state.ss), np.diag(right.covariance), **close)
    np.testing.assert_allclose(state.ws, np.diag(right.covariance, N), **close)
    off = drawn[:, 1:] - drawn[:, :1]
    np.testing.assert_allclose(drawn[:, 0], right.mean, **close)
    np.testing.assert_allclose(off @ off.T, right.covariance, **close)

    log_weights = np.log(curve.p[curve.observed]).sum()
    own = (log_weights - smoothed.log_det - smoothed.misfit) / 2
    assert own == pytest.approx(right.log_likelihood, abs=1e-4)

    q, step = np.array(curve.h * problem.rate(hyper)), 0.05
    for i in (2, 6, 11):
        up, down = (
            dense(problem, hyper, q * np.exp(k * (np.arange(N) == i))) for k in (step, -step)
        )
        slope = (up.log_likelihood - down.log_likelihood) / (2 * step)
        assert (smoothed.roughness - smoothed.dof)[i] / 2 == pytest.approx(slope, abs=1e-3)

        (r, curvature), v = (x[i] for x in scores.jumps), 3.0
        gain = dense(problem, hyper, more_jump=v * (np.arange(N) == i)).log_likelihood - own
        assert (r**2 * v / (1 + v * curvature) - np.log1p(v * curvature)) / 2 == pytest.approx(
            gain, abs=1e-3
        )

        noise = problem.structure(hyper.latent).independent / curve.p[i]
        variance = found.left_out.ww[i] + noise
        density = -(np.log(variance) + (curve.y[i] - found.left_out.w[i]) ** 2 / variance) / 2
        without = dense(problem, hyper, without=i).log_likelihood
        assert density == pytest.approx(own - without, abs=1e-3)


def test_a_seasons_delay_is_so_many_more_regressors(x64):
    spec = Spec(repeats="season", seasons=(SeasonSpec(),), seasons_drift=True, season_delay=True)
    problem, hyper = example(spec)
    curve, structure, count = problem.curve, problem.structure(hyper.latent), 3 * (N + 1) + 48
    h, p, y = map(np.array, (curve.h, curve.p, jnp.where(curve.observed, curve.y, np.nan)))
    t, length = np.append(0, np.cumsum(h[:-1])), curve.terms["season_length"]
    values, vectors = np.linalg.eigh(np.exp(-4 * np.abs(t - t[:, None]) / length))
    delays = np.vstack(
        [x[:, None] * vectors * np.sqrt(abs(values)) for x in structure.delay.loads[:2]]
    )

    def right(factor):
        columns = np.hstack([np.vstack(structure.columns[:2]), np.exp(factor / 2) * delays])
        noise, q = np.diag(1 / np.where(p > 0, p, 1)), np.array(h * problem.rate(hyper))
        return posterior(h, q, y, noise, np.array(structure.jump), columns)

    def everything(hyper):
        normals = jnp.eye(count, count + 1, 1)
        drawn = problem.draws(hyper, normals[:-48].reshape(N + 1, 3, -1), normals[-48:])
        return (
            problem.smooth_with_scores(hyper)[1],
            problem.marginals(hyper).state,
            jnp.vstack(drawn),
        )

    (scores, state, drawn), expected = in_numpy(everything, hyper), right(0)
    spread, close = drawn[:, 1:] - drawn[:, :1], {"rtol": 1e-4, "atol": 1e-3}
    np.testing.assert_allclose(np.append(state.w, state.s), expected.mean, **close)
    np.testing.assert_allclose(np.append(state.ww, state.ss), np.diag(expected.covariance), **close)
    np.testing.assert_allclose(spread @ spread.T, expected.covariance, **close)
    up, down = right(0.01), right(-0.01)
    slope = (up.log_likelihood - down.log_likelihood) / 0.02
    assert (scores.delay[0] - scores.delay[1]) / 2 == pytest.approx(slope, rel=1e-2)
