import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax.backend.devices import cores
from bassjax.backend.jax_version import SPREADS_LOOPS
from bassjax.backend.loops import lane_loop
from bassjax.backend.loops.lane_scan import lane_scan
from bassjax.backend.loops.scans import for_each, in_stretches
from bassjax.linalg import Schedule, draw, marginals, smooth

pytestmark = pytest.mark.usefixtures("x64")
KERNEL, SCAN = Schedule(kernel=True), Schedule(in_numpy=True)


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


@pytest.mark.parametrize("reverse", [False, True])
def test_the_ordered_loop_is_the_scan(reverse):
    def step(total, rate, value):
        return [rate * total + value, total, 2 * rate, value > 0]

    loop = lane_loop.LaneLoop(jax.make_jaxpr(step)(1.0, 1.0, 1.0).jaxpr, 1, 7, reverse, False)
    rng = np.random.default_rng(0)
    operands = np.ones((1, 1, 1)), rng.normal(size=(7, 3, 1)), rng.normal(size=(7, 1, 5))
    operands[2][3] = np.nan
    forms = lane_loop.by_ordered_loop, lane_loop.by_scan
    assert_same(*(jax.jit(partial(form, loop=loop))(*operands) for form in forms))


@pytest.mark.skipif(not SPREADS_LOOPS or cores() < 2, reason="XLA spreads no loop here")
def test_xla_keeps_each_long_sweep_in_one_kernel():
    program = """
import sys, jax, numpy as np
from bassjax.linalg import Schedule, marginals
for in_numpy in (False, True):
    sweeps = jax.jit(lambda *x: marginals(*x, schedule=Schedule(in_numpy=in_numpy)))
    sweeps.lower(*np.ones((4, 10**5))).compile()
    print("done", file=sys.stderr)
"""
    env = os.environ | {"TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "thunk_emitter=5"}
    log = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, text=True)
    ours, plain_scan, _ = log.stderr.split("done\n")
    assert ["kernels concurrently" in x for x in (ours, plain_scan)] == [False, True]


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
        for schedule in (KERNEL._replace(blocked=blocked), SCAN)
    )
    assert_same(found, expected)


def test_draws_and_gradients_are_those_of_the_scan():
    (h, q, p, y), normals = stages(12), np.random.default_rng(2).normal(size=(40, 13, 2))

    def drawn(schedule, q):
        return jax.vmap(partial(draw, h, q, p, y, schedule=schedule))(normals)

    def both(schedule):
        return drawn(schedule, q), jax.grad(lambda q: drawn(schedule, q).level.std())(q)

    assert_same(*(jax.jit(partial(both, schedule))() for schedule in (KERNEL, SCAN)))


@pytest.mark.parametrize("most", [None, 1, 3, 4, 20])
def test_an_accelerator_maps_rows_in_groups(most):
    rows = np.arange(20.0).reshape(10, 2)
    assert_same(for_each(jnp.cumsum, rows, Schedule(ordered=True), most), rows.cumsum(axis=1))


@pytest.mark.parametrize("n", [3, 4, 5, 12, 13])
def test_stretches_join_into_one_scan(n):
    run = partial(jax.lax.scan, lambda total, x: (total + x, total + x))
    last, sums = in_stretches(run, 0.0, jnp.arange(n, dtype=float), 4)
    assert (last, sums.tolist()) == (n * (n - 1) / 2, np.cumsum(range(n)).tolist())


def test_chains_within_curves_are_swept_as_one_axis():
    h, q, p, y = stages(9, 5, 4)
    given = h[:, :1, :1], q, p[..., :1], y[..., :1]
    assert_same(smooth(*given), smooth(*given, schedule=SCAN))
