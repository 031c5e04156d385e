import runpy
import warnings

import jax
import pytest

import bassjax
from bassjax.cli import startup
from bassjax.inference.method import Method
from bassjax.kernels.fit import FitKernel
from bassjax.model.spec import Spec
from bassjax.runtime import run
from bassjax.runtime.compiling import KernelCode
from bassjax.runtime.plan import make_plan
from bassjax.support import jax_version
from tests.helpers import fit


@pytest.fixture
def pretend(monkeypatch):
    def version(*numbers):
        monkeypatch.setattr(jax, "__version_info__", numbers)
        for name, value in runpy.run_path(jax_version.__file__).items():
            if name.isupper():
                monkeypatch.setattr(jax_version, name, value)
        jax_version.warn_once_if_untested.cache_clear()

    yield version
    jax_version.warn_once_if_untested.cache_clear()


def test_an_untested_version_is_told_once_and_gets_compiled_code(pretend, monkeypatch):
    def stop(code, restore, plan, *_):
        raise LookupError(f"interpreted: {plan.shape.interpreted}")

    monkeypatch.setattr(run, "run_from_host", stop)
    monkeypatch.setattr(KernelCode, "at_hand", lambda _: [])
    pretend(0, 13, 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            with pytest.raises(LookupError, match="interpreted: False"):
                fit(range(5), range(5))
    assert ["not been tested" in str(warning.message) for warning in caught] == [True]


def test_the_kernel_is_refused_where_pallas_lacks_its_interface(pretend):
    pretend(0, 12, 0, 1)
    with pytest.raises(ValueError, match=r"needs JAX 0\.12\.1"):
        fit(range(5), range(5), compute=bassjax.Compute(kernel=True))


def test_an_older_version_gets_the_quicker_loops_only_with_its_flag(pretend, monkeypatch):
    def planned():
        plan = make_plan(bassjax.Compute(), 1024, 100, FitKernel(Spec(), Method(), "float64"))
        return plan.schedule.whole_loops, plan.shape.lanes

    pretend(0, 10, 2)
    monkeypatch.setenv("XLA_FLAGS", "")
    assert planned() == (False, 512)
    startup.speed_up_start()
    assert planned() == (True, 128)
