"""Bayesian adaptive smoothing splines in JAX. Start with `bassjax.fit`."""

import lazy_loader as _lazy_loader

from bassjax.support import process as _process  # It must see any fork from now on.
from bassjax.version import __version__ as __version__

# The names in `__init__.pyi` load on first use, so that `bassjax --help` does not wait for JAX.
_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _process.without_collection():
        globals()[name] = _load(name)
    return globals()[name]
