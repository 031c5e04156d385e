import dataclasses
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.batch import devices
from bassjax.batch.kernel import Demand, Sharing
from bassjax.batch.plan import Effort, Layout, accelerator_lanes, make_plan
from bassjax.batch.thrift import Size, thrifty_accelerator_plan, thrifty_plan
from bassjax.inference.method import Method
from bassjax.kernels.fit import FitKernel
from bassjax.linalg.loops import SLOW_CPU_LOOPS
from bassjax.model.spec import Spec
from tests.helpers import fit, noisy_curve

T, Y = noisy_curve(30)
GPU = bassjax.Compute(tuned_for="gpu")
DEFAULT = FitKernel(Spec(), Method(), "float64")


def test_plans_follow_the_hardware():
    def plan(compute, curves, n):
        return make_plan(compute, curves, n, DEFAULT)

    assert not plan(bassjax.Compute(), 10_000, 201).schedule.blocked
    assert plan(bassjax.Compute(), 1, 10**6).schedule.blocked
    assert plan(GPU, 10, 201).schedule.blocked
    assert (
        plan(GPU, 10**6, 201).layout.lanes > 10 * plan(bassjax.Compute(), 10**6, 201).layout.lanes
    )
    assert not make_plan(GPU, 10, 201, DEFAULT, "compiled").schedule.blocked
    assert make_plan(GPU, 1, 10**6, DEFAULT, "compiled").schedule.blocked
    assert len({plan(bassjax.Compute(), 1, n).layout.width for n in range(4, 1000)}) == 6


def test_an_accelerators_calls_are_even_and_within_its_memory():
    for curves, most in (
        np.exp(np.random.default_rng(0).uniform(0, 14, (2000, 2))).astype(int).tolist()
    ):
        lanes = accelerator_lanes(curves, most)
        calls = -(-curves // lanes)
        assert lanes <= most
        assert calls * lanes - curves <= max(curves / 16, 128 * calls)
    assert 33_000 <= 2 * accelerator_lanes(33_000, 10**6) < 35_000


@pytest.mark.parametrize("method", ["laplace", "gibbs", "inla"])
def test_processes_that_share_a_card_plan_for_their_share(monkeypatch, method):
    kernel = FitKernel(Spec(knots=5), Method(method), "float64")
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(devices, "_processes_on_card", 1)
    alone = make_plan(GPU, 1 << 20, 201, kernel).layout.lanes
    assert 0.25 < 2 * alone * 8 * kernel.values_held(201) / (4 << 30) < 1
    devices.share_card(4)
    assert make_plan(GPU, 1 << 20, 201, kernel).layout.lanes == alone // 4
    assert os.environ == {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def test_an_accelerator_fits_a_ragged_batch_with_the_code_of_its_longest_curves():
    def layout(curves, n, *at_hand):
        plan, size = make_plan(GPU, curves, n, DEFAULT), Size(curves, n, Sharing.NOTHING, True)
        return thrifty_accelerator_plan(plan, size, DEFAULT.demand, list(at_hand)).layout

    longest = layout(200, 512)
    assert layout(180, 256, longest) == layout(3, 32, longest) == longest
    assert layout(10**6, 32, longest).width == 32


@pytest.mark.slow
def test_a_gpus_settings_give_the_same_answers():
    y = np.stack([Y, Y[::-1], np.where(T < 0.3, np.nan, Y)])
    found, expected = fit(T, y, compute=dataclasses.replace(GPU, threads=2)), fit(T, y)
    for name in ("mean", "sd", "log_evidence"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


@pytest.mark.slow
def test_sharding_changes_neither_fits_nor_draws():
    program = """
import jax, numpy as np, bassjax
t, y, _ = bassjax.datasets.simulate("example2", 11, n=30)
assert len(jax.devices()) == 3
layouts = bassjax.Compute(chunk_size=1), bassjax.Compute(devices=jax.devices(), chunk_size=2)
one, many = (bassjax.fit(t, y, compute=layout) for layout in layouts)
print(np.abs(one.mean - many.mean).max() + np.abs(one.sample(0, 8) - many.sample(0, 8)).max())
"""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=env, stdout=subprocess.PIPE, check=True
    )
    assert float(done.stdout) < 1e-9


def layouts_compiled(*sizes, in_numpy=False):
    """For these calls, one after another, in a process that starts with nothing."""
    compiled, demand = [], Demand(broadcasts=True, in_numpy=in_numpy)

    def add(lost, seconds):
        lost.append(seconds)
        return sum(lost)

    tallies = partial(add, []), partial(add, [])
    for size in sizes:
        plan = make_plan(bassjax.Compute(), size.curves, size.length, DEFAULT)
        layout = thrifty_plan(plan, size, demand, compiled, *tallies).layout
        assert layout.width >= size.length
        assert layout.sharing <= size.sharing
        compiled += [layout] * (layout not in compiled)
    return compiled


def test_a_ragged_batch_and_its_subsets_share_one_layout():
    groups = [
        Size(count, n, Sharing.NOTHING, True) for count, n in [(200, 512), (180, 256), (30, 64)]
    ]
    assert len(layouts_compiled(*groups, groups[1]._replace(curves=3))) == 1
    batch = Size(4096, 201, Sharing.DESIGN, False)
    assert layouts_compiled(batch, batch._replace(curves=1000))[0][::2] == (201, Sharing.DESIGN)
    assert len(layouts_compiled(batch, batch._replace(curves=1000), batch._replace(curves=10))) == 1


@pytest.mark.skipif(SLOW_CPU_LOOPS, reason="there, only a lone curve has fast loops")
def test_a_loop_shares_one_layout_until_a_better_one_pays():
    lengths = np.random.default_rng(0).integers(10, 400, 100).tolist()
    assert len(layouts_compiled(*(Size(1, n, Sharing.DESIGN, False) for n in lengths))) == 1
    assert layouts_compiled(*[Size(1, 100, Sharing.DESIGN, False)] * 3000)[1:] == [Layout(128, 1)]


def test_a_large_batch_never_makes_do_with_slow_code():
    small, large = (Size(count, 97, Sharing.DESIGN, False) for count in (96, 20_000))
    assert layouts_compiled(small, large)[-1][::2] == (97, Sharing.DESIGN)


def test_small_jobs_are_not_compiled_until_that_would_have_paid():
    def efforts(*sizes):
        return [layout.effort for layout in layouts_compiled(*sizes, in_numpy=True)]

    plate, lone = Size(96, 97, Sharing.DESIGN, False), Size(1, 40, Sharing.DESIGN, False)
    assert efforts(plate, lone, plate) == [Effort.NONE]
    assert [x == Effort.NONE for x in efforts(*[lone] * 100)] == [True, False]
    assert Effort.NONE not in efforts(plate._replace(curves=5000), plate)
    assert Effort.NONE not in efforts(lone._replace(length=5000))
