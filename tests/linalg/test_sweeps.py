from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bassjax import linalg
from bassjax.linalg import stages, steps
from validation.references import dense_h, dense_mass, dense_posterior
from validation.steps import sequential_steps

pytestmark = pytest.mark.usefixtures("x64")
N = 23
smooth = jax.jit(linalg.smooth, static_argnames=("kicks", "schedule"))
marginals = jax.jit(linalg.marginals, static_argnames=("kicks", "schedule"))


def awkward_curve(seed, n=N):
    """With ties, missing values, and a rate that varies a thousandfold."""
    rng = np.random.default_rng(seed)
    h = np.append(rng.exponential(size=n - 1) * (rng.uniform(size=n - 1) > 0.2), 0)
    p = rng.uniform(0.2, 5, n) * (rng.uniform(size=n) > 0.2)
    return np.cumsum(h) - h, h, 10 ** rng.uniform(-3, 0, n), p, rng.normal(size=n)


@given(st.integers(0, 10**6))
def test_cubic_sweeps_match_kriging(seed):
    t, h, rate, p, y = awkward_curve(seed)
    mean, covariance, evidence = dense_posterior(t, rate, p, y)
    found, both = smooth(h, h * rate, p, y), marginals(h, h * rate, p, y)
    assert_allclose(found.mean, mean[:N], atol=1e-9)
    assert_allclose(found.variance, np.diag(covariance)[:N], atol=1e-9)
    assert_allclose(np.concatenate(both.state[:2]), mean, atol=1e-9)
    assert_allclose(np.concatenate([both.state.ww, both.state.ss]), np.diag(covariance), atol=1e-9)
    assert_allclose([both.misfit, both.edf], [found.misfit, found.dof.sum() + 2], atol=1e-9)
    line = np.column_stack([np.ones(N), t])[p > 0]
    constant = (
        np.linalg.slogdet(line.T @ line)[1]
        + np.log(p[p > 0]).sum()
        - (len(line) - 2) * np.log(2 * np.pi)
    )
    assert_allclose((constant - found.log_det - found.misfit) / 2, evidence, atol=1e-9)
    without = dense_posterior(t, rate, p * (np.arange(N) != 7), y)
    assert_allclose(
        [both.left_out.w[7], both.left_out.ww[7]], [without[0][7], without[1][7, 7]], atol=1e-9
    )


def test_linear_sweeps_match_the_papers_precision():
    _, _, rate, p, y = awkward_curve(0)
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 2, N))
    q = dense_mass(t) * rate
    covariance = np.linalg.inv(np.diag(p) + dense_h(t).T @ (dense_h(t) / q[:, None]))
    cells = np.diff(t, append=t[-1]), q, p, y
    for found in (
        smooth(*cells, kicks=linalg.LINEAR)[:2],
        marginals(*cells, kicks=linalg.LINEAR).state[::2][:2],
    ):
        assert_allclose(found, [covariance @ (p * y), np.diag(covariance)], atol=1e-9)


def test_the_backward_sweeps_gains_are_the_pivots_of_the_cholesky_factor():
    _, _, q, p, y = awkward_curve(0)
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 2, N))
    h, matrix = np.diff(t, append=t[-1]), np.diag(p) + dense_h(t).T @ (dense_h(t) / q[:, None])
    from_the_end = np.diag(np.linalg.cholesky(matrix[::-1, ::-1])) ** 2
    info, gains = steps.no_information(np.zeros(())), []
    for stage in zip(h[::-1], q[::-1], p[::-1], y[::-1], strict=True):
        info, kept = stages.backward_step(linalg.LINEAR, info, stages.Stages(*stage))
        gains.append(kept.gain.g)
    assert_allclose(1 / (np.array(gains) * (q * h**2)[::-1])[1:-1], from_the_end[:-2])
    constant = np.log(q[1:-1]).sum() + 2 * np.log(h[:-1]).sum()
    log_det = smooth(h, q, p, y, kicks=linalg.LINEAR).log_det
    assert_allclose(log_det - constant, np.linalg.slogdet(matrix)[1])


def test_one_pair_of_sweeps_gives_the_gradient():
    _, h, rate, p, y = awkward_curve(1)
    found, step = smooth(h, h * rate, p, y), 1e-5

    def log_likelihood(change):
        moved = smooth(h, h * rate * np.exp(change), p, y)
        return -(moved.log_det + moved.misfit) / 2

    differences = [(log_likelihood(x) - log_likelihood(-x)) / (2 * step) for x in step * np.eye(N)]
    assert_allclose((found.roughness - found.dof) / 2, differences, atol=1e-8)


def test_draws_have_the_posteriors_joint_covariance():
    t, h, rate, p, y = awkward_curve(2)
    mean, covariance, _ = dense_posterior(t, rate, p, y)

    def states(normals):
        return jax.numpy.concatenate(linalg.draw(h, h * rate, p, y, normals)[:2])

    zero = np.zeros((N + 1, 2))
    root = jax.jit(jax.jacfwd(states))(zero).reshape(2 * N, -1)
    assert_allclose(jax.jit(states)(zero), mean, atol=1e-9)
    assert_allclose(root @ root.T, covariance, atol=1e-9)


@pytest.mark.parametrize("lanes", [None, 2])
def test_blocks_give_what_the_sequential_sweeps_give(lanes):
    for seed in range(5):
        _, h, rate, p, y = awkward_curve(seed)
        p[: 6 * (seed % 2)] = 0  # a whole block without data
        for function in (smooth, marginals):
            blocked = function(h, h * rate, p, y, schedule=linalg.Schedule(True, lanes=lanes))
            jax.tree.map(partial(assert_allclose, atol=1e-9), blocked, function(h, h * rate, p, y))


def test_curves_broadcast_along_later_axes():
    _, h, rate, p, y = awkward_curve(3)
    both = smooth(h[:, None], (h * rate)[:, None], p[:, None], np.column_stack([y, -2 * y]))
    assert_allclose(both.mean, np.outer(smooth(h, h * rate, p, y).mean, [1, -2]), atol=1e-12)
    with pytest.raises(ValueError, match="End h with a 0"):
        linalg.smooth(h[:-1], rate, p, y)


@pytest.mark.parametrize("blocked", [False, True])
def test_float32_holds_at_100_000_random_points(blocked):
    n, rng = 100_000, np.random.default_rng(0)
    t = np.sort(rng.uniform(0, n, n))
    h = np.diff(t, append=t[-1])
    cells = h, h / (0.05 * n) ** 4, np.ones(n), np.sin(6 * t / n) + rng.normal(size=n)
    narrow = smooth(*(x.astype(np.float32) for x in cells), schedule=linalg.Schedule(blocked))
    wide = smooth(*cells)
    assert narrow.mean.dtype == np.float32
    assert np.abs(narrow.mean - wide.mean).max() < 1e-3
    assert_allclose(narrow.variance, wide.variance, rtol=1e-2)


def test_a_million_points_take_few_sequential_steps():
    nodes = [jax.ShapeDtypeStruct((10**6,), "float32")] * 4
    assert sequential_steps(linalg.smooth, *nodes) == 2 * 10**6
    assert sequential_steps(partial(linalg.smooth, schedule=linalg.Schedule(True)), *nodes) < 10_000


@pytest.mark.parametrize("log_rate", [6, 12, 18])
def test_float32_keeps_its_digits_near_interpolation(log_rate):
    t = np.linspace(0, 1, 60)
    h, p = np.r_[np.ones(59), 0], np.where(np.arange(60) % 9 == 4, 0.0, 1)
    given = (h, h * np.exp(log_rate), p, p * (2 + np.sin(4 * t)))
    for sweep, mean in ((smooth, lambda x: x.mean), (marginals, lambda x: x.left_out.w)):
        exact, rounded = (sweep(*(x.astype(d)[:, None] for x in given)) for d in ("f8", "f4"))
        assert_allclose(mean(rounded), mean(exact), atol=3e-6)
        assert_allclose(rounded.misfit, exact.misfit, rtol=1e-3)
