import os
import pickle
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.backend import devices, run
from bassjax.datasets import simulate
from bassjax.results.result import fits_of
from bassjax.support import arrays
from bassjax.support.progress import Furthest
from tests.helpers import fit

T, Y, _ = simulate("example2", 4, n=30)


@pytest.fixture
def room_for(monkeypatch):
    """A device that holds so many curves. Returns the lanes that it is asked for."""

    def limit(most):
        asked, real = [], run.run_from_host

        def limited(code, restore, plan, *rest):
            asked.append(plan.shape.lanes)
            if plan.shape.lanes > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return real(code, restore, plan, *rest)

        monkeypatch.setattr(run, "run_from_host", limited)
        monkeypatch.setattr(run, "_lanes_that_fit", {})
        return asked

    return limit


def test_a_device_that_runs_out_gets_half_the_chunk_from_then_on(room_for):
    expected, asked = fit(T, Y).mean, room_for(1)
    for _ in range(2):
        assert_allclose(fit(T, Y, compute=bassjax.Compute(chunk_size=4)).mean, expected)
    assert asked == [4, 2, 1, 1]


def test_a_curve_that_does_not_fit_alone_is_an_error(room_for):
    room_for(0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        fit(T, Y, compute=bassjax.Compute(chunk_size=4))


def test_a_second_try_is_not_counted_twice():
    steps = []
    progress = Furthest(steps.append)
    for counts in ([4], [2, 1, 2, 3]):
        list(map(progress.from_the_start(), counts))
    assert steps == [4, 1, 3]


def test_threads_take_turns_on_an_accelerator():
    card, inside, most, pair = Mock(platform="gpu"), [], [], threading.Barrier(2, timeout=60)
    devices.turn_on(card)

    def call(_):
        with devices.turn_on(card):
            inside.append(None)
            pair.wait()
            time.sleep(0.01)
            most.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(call, range(6)))
    assert max(most) == 2


@pytest.mark.parametrize("method", ["laplace", pytest.param("nuts", marks=pytest.mark.exhaustive)])
def test_every_product_keeps_full_precision_whatever_the_caller_set(method):
    with jax.default_matmul_precision("bfloat16"):
        program = jax.jit(partial(fit, T, method=method)).lower(Y).as_text()
    precisions = [
        re.search(r"precision = \[(.*?)\]|$", line)[1]
        for line in program.splitlines()
        if "dot_general" in line
    ]
    assert set(precisions) == {"HIGHEST, HIGHEST"}


@pytest.mark.exhaustive
def test_arrays_stay_on_their_own_device():
    program = """
import functools, pickle, jax, numpy as np, bassjax
from bassjax.backend.compiling import KernelCode
t, y, _ = bassjax.datasets.simulate("example2", 5, n=30)
t, y[1, 4:9], y[2, 3:] = t + 1.7e9, np.nan, np.nan  # neither survives careless float32
y, own, used = y.astype("float32"), jax.devices()[1], set()
start = KernelCode.__init__
fit = functools.partial(bassjax.fit, errors="gaussian", noise="constant")
expected = fit(t, y)
KernelCode.__init__ = lambda self, *x: (used.update(x[2]), start(self, *x))[1]

given = jax.device_put(y, own)
kept = fit(t, given, compute=bassjax.Compute(tuned_for="gpu", chunk_size=2, blocked=False))
plain = fit(t, given)
given.delete()
for result in (kept, plain):
    np.testing.assert_allclose(result.mean, expected.mean, atol=1e-3)
    np.testing.assert_array_equal(result.status, expected.status)
    np.testing.assert_array_equal(result.t, expected.t)
    answers = result.mean, result.edf, *result.band(), result[:2].predict(t[:3]).sd
    assert all(x.devices() == {own} for x in answers)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).y, y)
assert used == {own}
chosen = fit(t, y, compute=bassjax.Compute(devices=[own]))
pickle.loads(pickle.dumps(chosen)).predict(t[:3])
assert used == {own}
"""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-W", "ignore", "-c", program], env=env, check=True)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error")
def test_float64_on_the_device_survives_a_caller_in_32_bits_and_under_jit():
    y, found = Y.reshape(2, 2, -1) + 1e9, []
    given = np.broadcast_to(T, y.shape), y, np.ones_like(y)
    with jax.enable_x64(True):
        on_device = jax.device_put(given)
    compute = bassjax.Compute(tuned_for="gpu", blocked=False)
    jax.eval_shape(lambda: found.append(fit(*on_device[:2], weights=on_device[2], compute=compute)))
    assert isinstance(found[0].y, jax.Array)
    assert_allclose(found[0].mean, fit(*given[:2], weights=given[2]).mean, rtol=1e-14)


def test_a_result_for_chosen_devices_can_be_pickled_also_for_a_process_without_them(monkeypatch):
    compute = bassjax.Compute(devices=jax.devices()[:1], threads=3)
    result = fit(T, Y, compute=compute)
    assert pickle.loads(pickle.dumps(compute)) == compute
    pickled = pickle.dumps(result)
    assert_allclose(pickle.loads(pickled).predict(T).mean, result.mean, atol=1e-9)
    monkeypatch.setattr(arrays, "local_device", lambda *_: None)
    assert fits_of(pickle.loads(pickled)).context.compute == bassjax.Compute(threads=3)
