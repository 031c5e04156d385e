import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.backend import devices
from bassjax.backend.plan import accelerator_lanes, make_plan
from bassjax.inference.dispatch import Method
from bassjax.model.spec import Spec
from bassjax.posterior.fit import FitKernel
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
    assert plan(GPU, 10**6, 201).shape.lanes >= 4 * plan(bassjax.Compute(), 10**6, 201).shape.lanes
    assert not make_plan(GPU, 10, 201, DEFAULT, True).schedule.blocked
    assert make_plan(GPU, 1, 10**6, DEFAULT, True).schedule.blocked
    assert len({plan(bassjax.Compute(), 1, n).shape.width for n in range(4, 1000)}) == 6
    for n in range(51, 1000):
        assert n <= plan(bassjax.Compute(), 1000, n).shape.width < max(1.125 * n, n + 8)
    assert len({plan(bassjax.Compute(), 1000, n).shape.width for n in range(128, 256)}) == 9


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
    alone = make_plan(GPU, 1 << 20, 201, kernel).shape.lanes
    assert 0.25 < 2 * alone * 8 * kernel.values_held(201) / (4 << 30) < 1
    devices.share_card(4)
    assert make_plan(GPU, 1 << 20, 201, kernel).shape.lanes == alone // 4
    assert os.environ == {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


@pytest.mark.exhaustive
def test_a_gpus_settings_give_the_same_answers():
    y = np.stack([Y, Y[::-1], np.where(T < 0.3, np.nan, Y)])
    found, expected = fit(T, y, compute=dataclasses.replace(GPU, threads=2)), fit(T, y)
    for name in ("mean", "sd", "log_evidence"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


@pytest.mark.exhaustive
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
