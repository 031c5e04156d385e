"""INLA, SDE II and the samplers, against brute force, calibration and each other."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bassjax
from bassjax.datasets import simulate
from bassjax.inference import designs, inla
from bassjax.inference.modes import Mode
from bassjax.model import density
from bassjax.model.problem import Hyper
from bassjax.posterior.moments import mixture_quantile
from benchmarks import calibration
from tests.helpers import dense_h, dense_mass, fit, noisy_curve

T = np.linspace(0, 1, 12) ** 1.4
Y = np.sin(6 * T) + 0.25 * np.random.default_rng(3).normal(size=12)
PRIORS = bassjax.Priors(tau=(3, 0.2), delta=(2, 400), kappa=3, centre=False)
TINY = {"mesh": "linear", "knots": 2, "priors": PRIORS}


def dense_given(model, level, field):
    """The paper's model with τ integrated out: log p(y, level | field), and the curve's moments."""
    (tau_shape, tau_rate), (delta_shape, delta_rate) = PRIORS.tau, PRIORS.delta
    lam = np.exp(-np.interp(T, [0, 1], field) / 2)
    root = dense_h(T) * (lam if model == "sde2" else lam[:, None])
    ratio = np.exp(-level) / 11.0**3  # δ/τ: the level is in units of the mean gap
    q = ratio * root.T @ (root / dense_mass(T)[:, None])
    covariance = np.linalg.inv(np.eye(12) + q)
    shape, rate = (
        tau_shape + delta_shape + 5,
        tau_rate + delta_rate * ratio + Y @ (Y - covariance @ Y) / 2,
    )
    log_joint = (np.log(np.linalg.eigvalsh(q)[2:]).sum() + np.linalg.slogdet(covariance)[1]) / 2
    log_joint += (
        delta_shape * np.log(ratio * delta_rate)
        + tau_shape * np.log(tau_rate)
        - shape * np.log(rate)
    )
    log_joint += special.gammaln([shape, tau_shape, delta_shape]) @ [1, -1, -1] - 5 * np.log(
        2 * np.pi
    )
    return log_joint, covariance @ Y, np.diag(covariance) * rate / (shape - 1)


def brute_force(model):
    sd = (2.0 if model == "sde2" else 3.8) * 0.25 * (np.sqrt(12) / 3) ** -0.1
    root = 9 * np.eye(2) / 2 + np.array([[1, -1], [-1, 1]])
    prior = stats.multivariate_normal(cov=np.linalg.inv(2 * root @ root) * 4 * 27 * sd**2)
    levels, values = np.arange(-8, 6, 0.5), np.arange(-5, 5.1, 0.5)
    points = np.array(list(itertools.product(levels, values, values)))
    log_mass, means, variances = map(
        np.array, zip(*(dense_given(model, x[0], x[1:]) for x in points), strict=True)
    )
    log_mass += prior.logpdf(points[:, 1:]) + 3 * np.log(0.5)
    weight = special.softmax(log_mass)
    mean = weight @ means
    return mean, np.sqrt(weight @ (variances + (means - mean) ** 2)), special.logsumexp(log_mass)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", ["sde1", "sde2"])
def test_the_log_density_and_its_gradient_match_dense_algebra(model):
    problem = bassjax.log_density(T, Y, model=model, **TINY)._problem
    both = jax.jit(
        jax.value_and_grad(lambda x: problem.log_joint(Hyper(x[0], x[1:])) + problem.log_constant())
    )
    point = np.array([-1.0, 0.7, -1.5])
    value, gradient = both(point)

    def dense(x):
        return dense_given(model, x[0], x[1:])[0]

    assert_allclose(value, dense(point), atol=1e-6)
    assert_allclose(
        gradient,
        [(dense(point + x) - dense(point - x)) / 2e-3 for x in 1e-3 * np.eye(3)],
        atol=1e-4,
    )


@pytest.mark.usefixtures("x64")
def test_whitening_has_an_inverse():
    target = bassjax.log_density(T, Y, errors="student", noise="varying")
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(lambda: target.initial_position)
    position = jax.tree.map(lambda x: rng.normal(size=x.shape), shapes)

    @jax.jit
    def there_and_back(x):
        return density.to_position(
            target._problem, density.to_hyper(target._problem, x), x["outer"]
        )

    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), there_and_back(position), position)


@pytest.mark.parametrize("dimension", [1, 2, 3, 11])
def test_designs_integrate_a_standard_normal(dimension):
    points, log_volume = (designs.grid if dimension <= 2 else designs.central_composite)(dimension)
    weight = np.exp(log_volume + stats.norm.logpdf(points).sum(axis=1))
    assert_allclose(weight.sum(), 1, atol=1e-3)
    assert_allclose(points.T @ (points * weight[:, None]), np.eye(dimension), atol=2e-3)


@pytest.mark.parametrize("dimension", [2, 4])
def test_integration_points_follow_a_skewed_density(dimension):
    def log_density(x):  # of the logs of Gamma(6, 6) variables
        return jnp.sum(6 * (x - jnp.exp(x)))

    mode = Mode(
        jnp.zeros(dimension),
        log_density(jnp.zeros(dimension)),
        jnp.diag(6 + 1e-3 * jnp.arange(dimension)),
    )
    points, log_mass = jax.jit(lambda mode: inla.integration_points(log_density, mode))(mode)
    assert_allclose(
        special.logsumexp(log_mass), dimension * (special.gammaln(6) - 6 * np.log(6)), atol=0.1
    )
    assert_allclose(special.softmax(log_mass) @ points, special.digamma(6) - np.log(6), atol=0.03)


@pytest.mark.usefixtures("x64")
def test_mixture_quantiles():
    weight, means, sds = np.array([0.7, 0.3]), np.array([[0.0], [6.0]]), np.array([[1.0], [0.2]])
    for level in (0.025, 0.6, 0.975):
        found = mixture_quantile(weight, means, sds, level)
        assert_allclose(weight @ stats.norm.cdf(found, means, sds), level, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "model", "count"), [("gibbs", "sde1", 500), ("nuts", "sde2", 150)]
)
def test_samplers_are_calibrated_unless_broken_on_purpose(method, model, count):
    sound, broken = calibration.p_values(method, model, count, seed=0)
    assert sound.min() > 1e-3
    assert broken.min() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [("sde1", "inla"), ("sde1", "gibbs"), ("sde2", "laplace"), ("sde2", "inla"), ("sde2", "nuts")],
)
def test_a_tiny_problem_matches_brute_force(model, method):
    mean, sd, evidence = brute_force(model)
    result = fit(T, Y, model=model, method=method, **TINY)
    assert result.status == 0
    assert np.abs((result.mean - mean) / sd).max() < (0.15 if method == "laplace" else 0.06)
    assert_allclose(result.sd, sd, rtol=0.05)
    assert_allclose(result.log_evidence, evidence, atol=0.5 if method == "gibbs" else 0.1)


@pytest.mark.slow
def test_nuts_mixes_agrees_with_laplace_repeats_and_exports():
    import arviz

    t, y, _ = simulate("example2", 2, n=64, uneven=True, seed=4)
    result, fast = fit(t, y, method="nuts", key=1), fit(t, y)
    assert (result.diagnostics.rhat < 1.01).all()
    assert (result.diagnostics.ess_bulk > 400).all()
    assert np.sqrt(np.mean(((fast.mean - result.mean) / result.sd) ** 2)) < 0.2
    assert np.sqrt(np.mean((fast.sd / result.sd - 1) ** 2)) < 0.15
    again = fit(t[1:], y[1:], method="nuts", key=jax.random.key(1), numbers=[1], compute=None)
    assert_array_equal(again.mean[0], result.mean[1])
    assert not np.array_equal(fit(t[:1], y[:1], method="nuts", key=2).mean[0], result.mean[0])

    exported = result.to_arviz()
    curves = exported.posterior["f"]
    assert curves.dims == ("chain", "draw", "curve", "point")
    assert float(arviz.rhat(exported)["f"].max()) < 1.03
    assert (
        np.abs((np.quantile(curves, 0.9, axis=(0, 1)) - result.band(0.8)[1]) / result.sd).max()
        < 0.3
    )
    noise = result.hyperparameters()["noise_sd"]
    assert_allclose(noise.mean, exported.posterior["noise_sd"].mean(("chain", "draw")), rtol=0.02)
    assert_allclose(noise.sd, exported.posterior["noise_sd"].std(("chain", "draw")), rtol=0.1)
    assert (noise.quantile(0.001) < noise.mean).all()


@pytest.mark.slow
def test_short_gibbs_chains_warn_and_do_not_depend_on_the_batch():
    t, y, _ = simulate("example2", 2, n=30)
    options = {
        "method": "gibbs",
        "errors": "cauchy",
        "knots": 30,
        "settings": bassjax.Sampler(warmup=20, draws=20, thin=1),
    }
    with pytest.warns(bassjax.FitWarning, match="not mixed"):
        result = bassjax.fit(t, y, **options, compute=bassjax.Compute(chunk_size=2))
    assert (result.status == bassjax.Status.NOT_MIXED).all()
    assert_allclose(fit(t, y, **options).mean, result.mean, atol=1e-7)


@pytest.mark.slow
def test_sde2_has_a_continuous_slope_that_is_its_derivative():
    t, y = noisy_curve(30)
    result, new = fit(t, y, model="sde2", errors="student"), np.linspace(-0.05, 1.05, 11)
    level, slope = (
        result.predict(np.append(new - 1e-6, new + 1e-6), k).mean.reshape(2, -1) for k in (0, 1)
    )
    assert_allclose(np.diff(level, axis=0)[0] / 2e-6, slope.mean(axis=0), atol=1e-5)
    assert_allclose(np.diff(slope, axis=0)[0] / 2e-6, result.predict(new, 2).mean, atol=1e-3)
    assert_allclose(
        fit(t, y + 100, model="sde2", errors="student").mean, result.mean + 100, atol=1e-4
    )
