from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.configure import PLAIN
from tests.helpers import fit, noisy_curve
from validation.steps import sequential_steps

T, Y = noisy_curve(30)
GPU = bassjax.Compute(tuned_for="gpu")


@pytest.mark.slow
def test_jit_and_vmap_in_float32_keep_unix_times_and_give_statuses():
    traces = []

    @jax.jit
    @jax.vmap
    def fitted(y, weights):
        traces.append(y)
        return bassjax.fit(1.7e9 + 100 * T, y, weights=weights, **PLAIN)

    ys, weights = jnp.array([Y, -Y, Y]), jnp.ones((3, 30)).at[2, 0].set(-1)
    fitted(2 * ys, weights)
    result = fitted(ys, weights)
    assert len(traces) == 1
    assert result.mean.dtype == jnp.float32
    assert result.status.tolist() == [0, 0, bassjax.Status.NEGATIVE_WEIGHT]
    assert_allclose(result[1].mean, -fit(T, Y).mean, atol=1e-3)
    assert_allclose(result[0].predict([1.7e9 + 50]).mean, fit(T, Y).predict([0.5]).mean, atol=1e-3)


def test_a_second_call_compiles_nothing_and_jax_arrays_stay_jax():
    events = []
    fit(T, Y)
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    fit(T[:25] + 1, 2 * Y[:25]).band()
    assert not [name for name in events if "compile" in name]
    result = fit(jnp.array(T), jnp.array(Y))
    assert isinstance(result.band()[0], jax.Array)
    assert isinstance(fit(T, Y).band()[0], np.ndarray)
    with pytest.raises(ValueError, match="64-bit mode"):
        jax.jit(partial(bassjax.fit, T, dtype="float64"))(Y)


def scalar_summary(y, weights, **options):
    result = bassjax.fit(np.append(T, [np.nan, np.nan]), y, weights=weights, **PLAIN | options)
    return jnp.sum((result.mean + 3 * result.sd)[:30] * np.cos(np.arange(30))) + result.log_evidence


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.exhaustive),
        pytest.param(
            {"model": "oss", "settings": bassjax.Laplace(steps=60)},
            marks=pytest.mark.slow,
            id="implicit, one λ",
        ),
        pytest.param(
            {"settings": bassjax.Laplace(steps=60)}, marks=pytest.mark.exhaustive, id="implicit"
        ),
        pytest.param(
            {"errors": "student", "noise": "varying"}, marks=pytest.mark.exhaustive, id="robust"
        ),
        pytest.param({"model": "sde2", "knots": 3}, marks=pytest.mark.exhaustive, id="sde2"),
    ],
)
def test_gradients_match_finite_differences_with_missing_values_and_padding(options):
    rng = np.random.default_rng(0)
    y, weights = np.append(Y, [0, np.nan]), rng.uniform(0.5, 2, 32)
    y[7] = np.nan
    both = jax.jit(jax.value_and_grad(partial(scalar_summary, **options), (0, 1)))
    gradient = np.array(both(y, weights)[1])
    assert np.isfinite(gradient).all()
    assert not gradient[:, [7, 30, 31]].any()
    for step in 1e-5 * rng.normal(size=(3, 2, 32)):
        change = both(y + step[0], weights + step[1])[0] - both(y - step[0], weights - step[1])[0]
        assert_allclose(
            np.sum(gradient * step), change / 2, rtol=2e-3 if "knots" in options else 1e-5
        )


@pytest.mark.exhaustive
def test_what_the_gradient_keeps_does_not_grow_with_the_steps():
    def kept(steps):
        summary = partial(scalar_summary, settings=bassjax.Laplace(steps=steps))
        residuals = jax.eval_shape(lambda x: jax.vjp(summary, x, x)[1], jnp.ones(32))
        return sum(leaf.size for leaf in jax.tree.leaves(residuals))

    assert kept(20) == kept(2000)


def test_other_methods_refuse_a_gradient():
    with pytest.raises(NotImplementedError, match="laplace"):
        jax.eval_shape(
            jax.grad(lambda y: bassjax.fit(T, y, "oss", "inla").mean.sum()), jnp.array(Y)
        )


def test_the_default_method_has_no_open_loop_and_no_callback():
    batch = jax.ShapeDtypeStruct((8192, 201), "float32")
    assert (
        sequential_steps(partial(bassjax.fit, np.arange(201), compute=GPU, **PLAIN), batch) < 10_000
    )
    with pytest.raises(ValueError, match="wait for the host"):
        sequential_steps(lambda x: jax.lax.while_loop(lambda x: x < 1, jnp.exp, x), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"errors": "student", "noise": "varying"},
        *(
            pytest.param(x, marks=pytest.mark.exhaustive)
            for x in (
                {"model": "sde2"},
                {"method": "inla"},
                {"method": "nuts"},
                {"method": "gibbs"},
            )
        ),
    ],
    ids=str,
)
def test_every_method_lowers_for_cuda(options):
    function = jax.jit(lambda y: bassjax.fit(T, y, compute=GPU, **PLAIN | options).mean)
    exported = jax.export.export(function, platforms=["cuda"])(
        jax.ShapeDtypeStruct((4, 30), "float32")
    )
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()
