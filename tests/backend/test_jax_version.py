import runpy
import warnings

import jax
import pytest

import bassjax
from bassjax.backend import jax_version, run
from bassjax.backend.compiling import KernelCode
from bassjax.backend.plan import make_plan
from bassjax.cli import commands
from bassjax.inference.dispatch import Method
from bassjax.model.spec import Spec
from bassjax.posterior.fit import FitKernel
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
    monkeypatch.setattr(KernelCode, "cached_shapes", lambda _: [])
    pretend(0, 13, 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            with pytest.raises(LookupError, match="interpreted: False"):
                fit(range(5), range(5))
    assert ["not been tested" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("version", [(0, 10, 2), (0, 11, 2)])
def test_an_older_version_gets_the_quicker_loops_only_with_its_flag(pretend, monkeypatch, version):
    def planned():
        plan = make_plan(bassjax.Compute(), 1024, 100, FitKernel(Spec(), Method(), "float64"))
        return plan.schedule.whole_loops, plan.shape.lanes

    pretend(*version)
    monkeypatch.setenv("XLA_FLAGS", "")
    assert planned() == (False, 512)
    commands.speed_up_start()
    assert planned() == (True, 128)
