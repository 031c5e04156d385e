from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax.linalg import Schedule, draw, marginals, smooth
from bassjax.linalg.lane_scan import lane_scan
from bassjax.linalg.loops import in_stretches
from bassjax.support.jax_version import KERNEL_POSSIBLE

pytestmark = [
    pytest.mark.skipif(not KERNEL_POSSIBLE, reason="the kernel needs JAX 0.12"),
    pytest.mark.usefixtures("x64"),
]
KERNEL = Schedule(kernel="interpreted")


def stages(*shape):
    h, q, p, y = np.random.default_rng(0).uniform(0.1, 1, (4, *shape))
    h[3], p[5] = 0, 0
    return h, q, p, y


def assert_same(found, expected):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(a, b, rtol=1e-10, atol=1e-12, strict=True)


def decay(carry, row):
    total, unread = row[0] * carry[0] + row[1], jnp.cos(carry[1])
    return (total, unread), (total, unread)


def by_hand(start, rate, value):
    rows = []
    for a, b in zip(rate[::-1], value[::-1], strict=True):
        rows.append(start := a * start + b)
    return np.array(rows[::-1])


@pytest.mark.parametrize(
    ("rate", "value"),
    [
        ((), ()),
        ((5,), (1,)),
        ((1,), (131,)),
        ((3, 1), (1, 40)),
        ((130, 1), (130, 2)),
        ((2, 3, 1), (2, 1, 100)),
    ],
)
def test_lanes_broadcast_whatever_their_number(rate, value):
    rng = np.random.default_rng(1)
    rate, value = rng.uniform(size=(6, *rate)), rng.normal(size=(6, *value))
    last, rows = lane_scan(decay, (jnp.ones(()), jnp.ones(())), (rate, value), True, True)
    assert_same([last[0], rows[0]], [(expected := by_hand(1, rate, value))[0], expected])


def test_no_thread_reads_outside_an_array_or_races_another():
    from jax._src.pallas.mosaic_gpu.interpret import interpret_pallas_call, params
    from jax.pallas import mosaic_gpu

    from bassjax.linalg.lane_kernel import Loop, in_kernel

    step = jax.make_jaxpr(lambda total, a, b: [a * total + b] * 2)(*[np.float32(0)] * 3).jaxpr
    rate, value = np.random.default_rng(1).random((3, 2, 1), "f4"), np.ones((3, 1, 131), "f4")
    run = partial(in_kernel, loop=Loop(step, 1, 3, True, False))
    with params.force_gpu_interpret_mode(mosaic_gpu.InterpretGPUParams(detect_races=True)):
        found = jax.jit(run)(np.ones((1, 1, 1), "f4"), rate, value)[1]
    assert_allclose(found, by_hand(1, rate, value), rtol=1e-6)
    assert not interpret_pallas_call.get_races().races_found


def test_what_is_not_read_is_not_computed():
    def lowered(k):
        run = jax.jit(lambda x: lane_scan(decay, (x[0], x[0]), (x, x), False, True)[1][k])
        return run.lower(np.ones((4, 3))).as_text()

    assert "cosine" in lowered(1)
    assert "cosine" not in lowered(0)


@pytest.mark.parametrize(("sweep", "blocked"), [(smooth, True), (marginals, False)])
def test_the_sweeps_are_those_of_the_scan_under_vmap(sweep, blocked):
    h, q, p, y = stages(12, 3, 45)
    found, expected = (
        jax.jit(jax.vmap(partial(sweep, h[:, 0], schedule=schedule), 1))(q, p, y)
        for schedule in (KERNEL._replace(blocked=blocked), Schedule())
    )
    assert_same(found, expected)


def test_draws_and_gradients_are_those_of_the_scan():
    (h, q, p, y), normals = stages(12), np.random.default_rng(2).normal(size=(40, 13, 2))

    def drawn(schedule, q):
        return jax.vmap(partial(draw, h, q, p, y, schedule=schedule))(normals)

    def both(schedule):
        return drawn(schedule, q), jax.grad(lambda q: drawn(schedule, q).level.std())(q)

    assert_same(*(jax.jit(partial(both, schedule))() for schedule in (KERNEL, Schedule())))


def test_code_for_an_unknown_card_or_a_cpu_gets_the_scan():
    run, given = jax.jit(partial(smooth, schedule=Schedule(kernel="compiled"))), stages(12, 3)
    assert_same(run(*given), smooth(*given))
    assert "mosaic" not in jax.export.export(run, platforms=["cuda"])(*given).mlir_module()


@pytest.mark.parametrize("n", [3, 4, 5, 12, 13])
def test_stretches_join_into_one_scan(n):
    run = partial(jax.lax.scan, lambda total, x: (total + x, total + x))
    last, sums = in_stretches(run, 0.0, jnp.arange(n, dtype=float), 4)
    assert (last, sums.tolist()) == (n * (n - 1) / 2, np.cumsum(range(n)).tolist())
