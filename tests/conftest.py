import os
import tempfile

import pytest
from hypothesis import settings

# Compiling is most of the suite's time, so its processes share one cache, new for each run.
if "BASSJAX_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="bassjax-tests-")
    os.environ["BASSJAX_CACHE"] = _cache.name
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
os.environ["MPLBACKEND"] = "agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield
