import os
import shutil
import tempfile
from collections import Counter

import pytest
from hypothesis import settings

# Compiling is most of the suite's time, so its processes share one cache, new for each run.
if "BASSJAX_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="bassjax-tests-")
    os.environ["BASSJAX_CACHE"] = _cache.name
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
# For what the tests compile by themselves. The package sets a level for its own code.
if not shutil.which("nvidia-smi"):  # A card has no such level of its own, and gets what users get.
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {flags}"
# The tests' processes share the card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# The tests run in several processes, whose BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def as_in_a_new_process(monkeypatch):
    """Otherwise the small fits of all tests would add up, and have each model compiled."""
    monkeypatch.setattr("bassjax.backend.plan._slow_calls", Counter())
