import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax import Compute
from bassjax.datasets import simulate
from bassjax.linalg import lane_kernel
from bassjax.runtime import gpu_kernel, run
from bassjax.runtime.gpu_kernel import kernel_mode
from bassjax.support import jax_version
from tests.helpers import fit

needs_pallas = pytest.mark.skipif(
    not jax_version.KERNEL_POSSIBLE, reason="the kernel needs JAX 0.12"
)
CPU = (jax.devices("cpu")[0],)


def cards(*capabilities):
    return tuple(
        SimpleNamespace(platform="gpu", compute_capability=x, device_kind=x) for x in capabilities
    )


@pytest.fixture
def known_card(monkeypatch):
    """The CPU passes for a card that has not been checked yet, and interprets the kernel."""
    monkeypatch.setattr(gpu_kernel, "_is_known", lambda _: True)
    monkeypatch.setattr(gpu_kernel, "_checked", set())
    monkeypatch.setattr(gpu_kernel, "_failures", [])
    yield
    jax.clear_caches()


def test_only_known_cards_and_versions_are_tried(monkeypatch):
    monkeypatch.setattr(gpu_kernel, "_works", lambda *_: True)
    monkeypatch.setattr(jax_version, "KERNEL_CHECKED", True)
    assert kernel_mode(None, cards("9.0", "9.0"), "float32") == "compiled"
    assert kernel_mode(False, cards("9.0"), "float32") == "off"
    for devices in (cards("7.5"), cards("13.0"), cards("gfx90a"), cards("9.0", "8.0"), CPU):
        assert kernel_mode(None, devices, "float32") == "off"
    monkeypatch.setattr(jax_version, "KERNEL_CHECKED", False)
    assert kernel_mode(None, cards("9.0"), "float32") == "off"


def test_force_refuses_what_would_abort_the_process():
    for devices in (cards("7.5"), cards("gfx90a"), cards("9.0", "8.0")):
        with pytest.raises(
            ValueError, match="needs NVIDIA cards" if jax_version.KERNEL_POSSIBLE else "needs JAX"
        ):
            kernel_mode(True, devices, "float32")
    with pytest.raises(ValueError, match="True, False or None"):
        Compute(kernel="yes")


@needs_pallas
@pytest.mark.usefixtures("known_card")
def test_a_sound_kernel_is_checked_once_even_under_a_trace(monkeypatch):
    modes = []
    jax.eval_shape(lambda: modes.append(kernel_mode(None, CPU, "float32")))
    monkeypatch.delattr(gpu_kernel, "compare_with_scan")
    assert modes == [kernel_mode(None, CPU, "float32")] == ["interpreted"]


def wrong_way(launch, loop, *rest):
    return launch(loop._replace(reverse=False), *rest)


def last_block_unwritten(launch, *arguments):
    return [x.at[..., 128:].set(0) for x in launch(*arguments)]


def does_not_compile(*_):
    raise NotImplementedError("no such instruction")


@needs_pallas
@pytest.mark.usefixtures("known_card")
@pytest.mark.parametrize("fault", [wrong_way, last_block_unwritten, does_not_compile])
def test_a_broken_kernel_is_caught_with_one_warning(monkeypatch, fault):
    launch = lane_kernel._launch
    monkeypatch.setattr(lane_kernel, "_launch", lambda *x: fault(launch, *x))
    with pytest.warns(RuntimeWarning, match="slower scan") as caught:
        modes = [kernel_mode(None, CPU, dtype) for dtype in ("float32", "float64", "float32")]
    assert (modes, len(caught)) == (["off"] * 3, 1)


@pytest.mark.usefixtures("known_card")
def test_the_scan_takes_over_from_a_kernel_that_fails_later_unless_it_was_forced(monkeypatch):
    def fail(code, *_):
        raise LookupError(code.schedule.kernel)

    monkeypatch.setattr(jax_version, "KERNEL_POSSIBLE", True)
    monkeypatch.setattr(gpu_kernel, "compare_with_scan", lambda *_: None)
    monkeypatch.setattr(run, "run_from_host", fail)
    with pytest.raises(LookupError, match="interpreted"):
        fit(range(5), range(5), compute=Compute(kernel=True))
    with pytest.warns(RuntimeWarning, match="LookupError"), pytest.raises(LookupError, match="off"):
        fit(range(5), range(5), compute=Compute(tuned_for="gpu"))


def awkward_curves(count):
    """Ragged, tied and gappy, and one with so little noise that cross-validation corrects it."""
    t, y, truth = simulate("growth", count, n=30)
    t, y[0] = np.tile(t, (count, 1)), truth[0] + (y[0] - truth[0]) / 100
    t[1::3, 1::2], y[2::3, 10:19] = t[1::3, ::2], np.nan
    lengths = 30 - np.arange(count) % 11
    return ([x[:n] for x, n in zip(rows, lengths, strict=True)] for rows in (t, y))


@needs_pallas
@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "count", "blocked", "tolerance"),
    [
        pytest.param("float64", 131, False, 1e-9, marks=pytest.mark.exhaustive),
        ("float32", 5, True, 1e-3),
    ],
)
def test_the_whole_fit_and_its_questions_are_those_of_the_scan(dtype, count, blocked, tolerance):
    t, y = awkward_curves(count)
    with warnings.catch_warnings(action="ignore", category=bassjax.ResidualWarning):
        found, expected = (
            bassjax.fit(t, y, dtype=dtype, compute=compute)
            for compute in (Compute(kernel=True, chunk_size=count, blocked=blocked), None)
        )
    for name in ("mean", "sd", "log_lambda", "noise_sd"):
        ours, theirs = (np.concatenate(getattr(x, name)) for x in (found, expected))
        assert_allclose(ours, theirs, rtol=10 * tolerance, atol=tolerance)
    assert_allclose(found.log_evidence, expected.log_evidence, rtol=10 * tolerance)
    if dtype == "float64":
        found, expected = (
            [
                *x.features(crossing=0.5).values(),
                *map(np.concatenate, x.predict(deriv=2).band(simultaneous=True)),
            ]
            for x in (found[:40], expected[:40])
        )
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)  # the draws are in float32


@needs_pallas
@pytest.mark.exhaustive
def test_the_extended_sweeps_agree_in_the_interpreter():
    t, y, _ = simulate("heavisine", 2, n=24, uneven=True)
    kernel, scan = (
        fit(
            t,
            y,
            noise="correlated",
            season=0.5,
            model="oss",
            settings=bassjax.Laplace(steps=1),
            compute=Compute(kernel=x, tuned_for="gpu", blocked=False),
        )
        for x in (True, False)
    )
    assert_allclose([kernel.mean, kernel.sd], [scan.mean, scan.sd], rtol=1e-6)
