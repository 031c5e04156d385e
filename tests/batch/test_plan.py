import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.batch.kernel import Demand
from bassjax.batch.plan import accelerator_lanes, make_plan
from tests.helpers import fit, noisy_curve

T, Y = noisy_curve(30)
GPU = bassjax.Compute(tuned_for="gpu")


def test_plans_follow_the_hardware():
    def plan(compute, curves, n):
        return make_plan(compute, curves, n, "float32", Demand())

    assert not plan(bassjax.Compute(), 10_000, 201).schedule.blocked
    assert plan(bassjax.Compute(), 1, 10**6).schedule.blocked
    assert plan(GPU, 10, 201).schedule.blocked
    assert (
        plan(GPU, 10**6, 201).layout.lanes > 10 * plan(bassjax.Compute(), 10**6, 201).layout.lanes
    )
    assert accelerator_lanes(32 << 30, 200, 4) == 4 * accelerator_lanes(8 << 30, 200, 4)
    assert len({plan(bassjax.Compute(), 1, n).layout.width for n in range(4, 1000)}) == 6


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
