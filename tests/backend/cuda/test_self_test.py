import threading
import warnings
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax import Compute
from bassjax.backend import run
from bassjax.backend.cuda import launch, nvrtc, self_test
from bassjax.backend.cuda.self_test import uses_kernel
from bassjax.linalg import Schedule, smooth
from tests.helpers import fit
from validation import cuda_on_host

STAGES = np.random.default_rng(0).uniform(0.1, 1, (4, 12, 3)).astype("float32")


class Card(SimpleNamespace):
    platform, device_kind = "gpu", "Some card"
    client = SimpleNamespace(platform_version="cuda 13000")
    __hash__ = object.__hash__


@pytest.fixture(autouse=True)
def as_if_never_tested(monkeypatch):
    monkeypatch.setattr(self_test, "_failures", {})
    monkeypatch.setattr(launch, "_not_yet_warned", threading.Semaphore())


@pytest.fixture
def card(monkeypatch):
    """Of a kind that does not exist yet. The host runs its kernels."""
    monkeypatch.setattr(nvrtc, "version", lambda: (13, 0))
    monkeypatch.setattr(jax, "default_device", lambda _, real=jax.default_device: real(None))
    with cuda_on_host.kernels_on_host():
        yield Card(compute_capability="15.0")


@pytest.mark.filterwarnings("error")
def test_a_sound_kernel_is_tested_once_even_under_a_trace(card, monkeypatch):
    chosen = []
    jax.eval_shape(lambda: chosen.append(uses_kernel(None, card, "float32")))
    monkeypatch.delattr(self_test, "compare_with_scan")
    assert chosen == [uses_kernel(None, card, "float32")] == [True]
    assert not uses_kernel(False, card, "float32")


def last_block_unwritten(real, text, threads, *rest):
    return real(text, threads - 3, *rest)


def wrong_sign(real, text, *rest):
    return real(text.replace(" - v", " + v"), *rest)


@pytest.mark.parametrize("fault", [last_block_unwritten, wrong_sign])
def test_a_broken_kernel_gets_one_warning_or_if_it_was_forced_an_error(card, fault):
    with (
        patch.object(launch, "launch", partial(fault, launch.launch)),
        pytest.warns(RuntimeWarning, match="differs from the scan.*slower scan") as caught,
    ):
        chosen = [uses_kernel(None, card, "float32") for _ in range(2)]
    assert (chosen, len(caught)) == ([False, False], 1)
    with pytest.raises(RuntimeError, match=r"kernel=True.*differs"):
        uses_kernel(True, card, "float32")


def test_a_missing_compiler_is_named(card, monkeypatch):
    def missing():
        raise OSError("no libnvrtc.so")

    monkeypatch.setattr(nvrtc, "version", missing)
    with pytest.warns(RuntimeWarning, match=r"no libnvrtc\.so"):
        assert not uses_kernel(None, card, "float32")


def test_another_kind_of_accelerator_is_named():
    with pytest.warns(RuntimeWarning, match="Some card is not an NVIDIA card"):
        assert not uses_kernel(None, Card(), "float32")
    with pytest.raises(ValueError, match="True, False or None"):
        Compute(kernel="yes")


def test_the_scan_takes_over_from_a_kernel_that_fails_later_unless_it_was_forced(monkeypatch):
    def fail(code, *_):
        raise LookupError(f"in a kernel: {code.schedule.kernel}")

    real, card = uses_kernel, Card()
    monkeypatch.setattr(self_test, "compare_with_scan", lambda *_: None)
    monkeypatch.setattr(
        self_test, "uses_kernel", lambda wanted, _, dtype: real(wanted, card, dtype)
    )
    monkeypatch.setattr(self_test, "give_up", lambda _, *x, real=self_test.give_up: real(card, *x))
    monkeypatch.setattr(run, "run_on_card", fail)
    with pytest.raises(LookupError, match="True"):
        fit(range(5), range(5), compute=Compute(kernel=True))
    with pytest.warns(RuntimeWarning, match="Lookup"), pytest.raises(LookupError, match="False"):
        fit(range(5), range(5), compute=Compute(tuned_for="gpu"))


def lowered_for_cuda():
    run = jax.jit(partial(smooth, schedule=Schedule(kernel=True)))
    return run.trace(*STAGES).lower(lowering_platforms=("cuda",)).as_text()


def test_code_for_a_card_launches_one_kernel_for_each_sweep(monkeypatch):
    monkeypatch.setattr(nvrtc, "to_ptx", lambda _: "some PTX")
    with warnings.catch_warnings(action="error"):
        program = lowered_for_cuda()
    assert (program.count("xla.gpu.ptx"), program.count("stablehlo.while")) == (2, 0)


def test_a_step_that_does_not_compile_gets_the_scan_and_a_warning(monkeypatch):
    monkeypatch.setattr(nvrtc, "to_ptx", lambda _: 1 / 0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        assert "xla.gpu.ptx" not in lowered_for_cuda()


def test_exported_code_gets_the_scan_and_a_warning_and_a_cpu_only_the_scan():
    run = jax.jit(partial(smooth, schedule=Schedule(kernel=True)))
    with warnings.catch_warnings(action="error"):
        assert_allclose(run(*STAGES).mean, smooth(*STAGES).mean, rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="exported"):
        assert "ptx" not in jax.export.export(run, platforms=["cuda"])(*STAGES).mlir_module()
