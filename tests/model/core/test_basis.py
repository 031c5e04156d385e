import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax import linalg
from bassjax.linalg import Schedule
from bassjax.model.core import basis

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)


def test_the_basis_interpolates_and_reduces_by_its_transpose():
    place, values, at_nodes = np.linspace(-0.1, 1.1, 30), RNG.normal(size=5), RNG.uniform(size=30)
    hats = basis.linear(place, np.array(4.0), 5)
    omega = np.array([np.interp(place, np.linspace(0, 1, 5), unit) for unit in np.eye(5)]).T
    assert_allclose(hats.expand(jax.numpy.array(values)), omega @ values)
    assert_allclose(hats.reduce(at_nodes), omega.T @ at_nodes)
    assert_allclose(
        linalg.to_dense(hats.gram(at_nodes)), omega.T @ (omega * at_nodes[:, None]), atol=1e-12
    )


@pytest.mark.parametrize(
    "schedule", [Schedule(whole_loops=True), Schedule()], ids=["loop", "scatter"]
)
def test_each_lane_has_its_own_knots_even_where_a_segment_has_no_point(schedule):
    place, values = np.sort(RNG.uniform(-0.1, 1.1, (12, 3)), axis=0), RNG.normal(size=(12, 3))
    segments = np.array([2, 8, 15])
    reduced = jax.jit(lambda x: basis.linear(place, 1.0 * segments, 16, schedule).reduce(x))(values)
    for lane, count in enumerate(segments):
        knots, units = np.linspace(0, 1, count + 1), np.eye(16, count + 1)
        transposed = np.array([np.interp(place[:, lane], knots, unit) for unit in units])
        assert_allclose(reduced[:, lane], transposed @ values[:, lane], atol=1e-12)


@pytest.mark.parametrize("kind", [basis.linear, basis.quadratic])
@pytest.mark.parametrize("lanes", [pytest.param((), marks=pytest.mark.slow), (1,), (3,)])
@pytest.mark.usefixtures("x64")
def test_ordered_sums_match_the_matrix_and_leave_a_scatter_nothing_to_reorder(
    kind, lanes, monkeypatch
):
    rng, own = np.random.default_rng(0), (3,) * len(lanes)
    place = np.sort(rng.uniform(-0.1, 1.1, (40, *lanes)), axis=0)
    knots, values = rng.normal(size=(7, *own)), rng.normal(size=(40, *own))
    plain, ordered = (kind(place, np.array(5.0), 7, Schedule(ordered=x)) for x in (False, True))
    matrix = np.stack([plain.expand((row * jnp.ones((*own, 7))).T) for row in np.eye(7)])

    def sums():
        return ordered.reduce(values), jax.grad(lambda x: jnp.sum(values * ordered.expand(x)))(
            knots
        )

    assert_allclose(jax.jit(ordered.expand)(knots), np.einsum("kn...,k...->n...", matrix, knots))
    for found in jax.jit(sums)():
        assert_allclose(found, np.einsum("kn...,n...->k...", matrix, values), atol=1e-12)

    terms, scatter = [], jax.lax.scatter_add_p

    def counting(operand, index, updates, real=scatter.impl, **rest):
        terms.append(real(0 * operand, index, 1.0 * (updates != 0), **rest).max())
        return real(operand, index, updates, **rest)

    if not lanes:
        monkeypatch.setattr(scatter, "impl", counting)
        with jax.disable_jit():
            sums()
            assert 1 <= max(terms) <= 2
            plain.reduce(values)
            assert max(terms) > 2
