import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bassjax.backend.jax_version import OWN_PRIMITIVES
from bassjax.backend.loops.fusing import fuse

X = np.array([[0.5, -0.0, np.inf], [np.nan, 2.0, -3.0]], np.float32)


def several(x):
    return {"half": x / 2, "sign": x > 0, "row": x[0] + 1, "same": x, "whole": jnp.int32(x < 1)}


def test_it_is_the_identity_in_values_and_types():
    for transform in (jax.jit, lambda f: jax.jit(jax.vmap(f, in_axes=1))):
        found = transform(lambda x: fuse(several(x), apart=x))(X)
        for name, expected in transform(several)(X).items():
            assert_array_equal(found[name], expected, strict=True)


def test_floats_of_two_precisions_go_together():
    x = np.linspace(1, 2, 8)
    with jax.enable_x64(True):
        found = jax.jit(lambda x: fuse([x + 1, jnp.float32(x) * 2, x - 1, jnp.float32(x) / 2]))(x)
    assert [y.dtype.itemsize for y in found] == [8, 4, 8, 4]
    assert_allclose(np.array(found), [x + 1, 2 * x, x - 1, x / 2], rtol=1e-6)


def test_derivatives_of_any_order_pass_through():
    def product(x):
        a, b, _ = fuse((jnp.sin(x), x**2, x > 0))
        return a * b

    expected = 2 * np.sin(0.7) + 4 * 0.7 * np.cos(0.7) - 0.49 * np.sin(0.7)
    assert_allclose(jax.jit(jax.grad(jax.grad(product)))(0.7), expected, rtol=1e-5)


@pytest.mark.skipif(not OWN_PRIMITIVES, reason="other versions of JAX get the plain arrays")
def test_the_used_results_come_from_one_kernel():
    def function(x):
        shared = 1 / (1 + x)
        return fuse([shared * x, shared + x, shared - x, jnp.cos(x)])[:3]

    lowered = jax.jit(function).lower(np.ones(64, np.float32))
    assert "cosine" not in lowered.as_text()
    assert lowered.compile().as_text().count(" fusion(") == 1
