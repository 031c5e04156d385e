from collections import Counter

import numpy as np
import pytest

import bassjax
from bassjax.backend import run
from bassjax.backend.compiling import KernelCode
from bassjax.backend.plan import ChunkShape, Job, make_plan
from bassjax.inference.dispatch import Method
from bassjax.model.spec import Spec
from bassjax.posterior.fit import FitKernel

DEFAULT = FitKernel(Spec(), Method(), "float64")


def job(curves, length, ragged=False, kernel=DEFAULT):
    return Job(curves, length, not ragged, ragged, kernel.workload)


@pytest.fixture
def shapes_made(monkeypatch):
    """For some jobs, one after another, in a process that starts with nothing."""

    def made(*jobs, kernel=DEFAULT, on_cpu=True):
        shapes, compute = [], bassjax.Compute(tuned_for="cpu" if on_cpu else "gpu")
        monkeypatch.setattr("bassjax.backend.plan._slow_calls", Counter())
        monkeypatch.setattr(KernelCode, "cached_shapes", lambda _: shapes)
        monkeypatch.setattr(KernelCode, "is_loaded", lambda _, shape: shape in shapes)
        for one in jobs:
            plan = make_plan(compute, one.curves, one.length, kernel)
            shared = plan.shape.shared_design and one.shared_design
            plan = plan._replace(shape=plan.shape._replace(shared_design=shared))
            code = KernelCode(kernel, plan.schedule, plan.devices)
            shape = run._with_reused_code(code, plan, one, on_cpu).shape
            assert shape.width >= one.length
            assert shape.shared_design <= one.shared_design
            shapes += [shape] * (shape not in shapes)
        return shapes

    return made


def test_a_ragged_batch_and_its_subsets_share_one_shape(shapes_made):
    groups = [
        job(count, n, ragged=True) for count, n in [(200, 512), (180, 256), (30, 64), (3, 256)]
    ]
    assert len(shapes_made(*groups)) == 1
    batch = job(4096, 208)
    assert shapes_made(batch, job(1000, 208))[0][::2] == (208, True)
    assert len(shapes_made(batch, job(1000, 201), job(10, 208))) == 1


def test_an_accelerator_fits_a_ragged_batch_with_the_code_of_its_longest_curves(shapes_made):
    groups = [job(count, n, ragged=True) for count, n in [(200, 512), (180, 256), (3, 32)]]
    assert len(shapes_made(*groups, on_cpu=False)) == 1
    assert shapes_made(groups[0], job(10**6, 32, ragged=True), on_cpu=False)[1].width == 32


def test_a_loop_shares_little_code_until_better_pays(shapes_made):
    lengths = np.random.default_rng(0).integers(10, 400, 100).tolist()
    assert sum(not x.interpreted for x in shapes_made(*(job(1, n) for n in lengths))) <= 2
    assert shapes_made(*[job(1, 100)] * 3000)[1:] == [ChunkShape(128, 1)]
    assert shapes_made(job(8192, 201), *[job(1, 100)] * 3000)[1:] == [ChunkShape(128, 1)]


def test_a_large_batch_never_makes_do_with_slow_code(shapes_made):
    assert shapes_made(*[job(96, 97)] * 100, job(20_000, 97))[-1][::2] == (97, True)


def test_small_jobs_are_not_compiled_until_that_would_have_paid(shapes_made):
    def interpreted(*jobs):
        return [shape.interpreted for shape in shapes_made(*jobs)]

    plate, lone = job(96, 97), job(1, 40)
    assert interpreted(plate, lone, plate) == [True]
    assert interpreted(*[lone] * 1000) == [True, False]
    assert interpreted(job(5000, 97), plate) == [False]
    assert interpreted(job(1, 5000)) == [False]


@pytest.mark.parametrize(
    "spec",
    [Spec(errors="student"), Spec(noise="correlated", jumps=True), Spec(model="sde2", knots=9)],
)
def test_a_plate_is_small_whatever_its_model(shapes_made, spec):
    kernel = FitKernel(spec, Method(), "float64")
    (shape,) = shapes_made(job(96, 97, kernel=kernel), kernel=kernel)
    assert shape.interpreted
