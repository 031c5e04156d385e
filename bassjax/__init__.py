"""Bayesian adaptive smoothing splines in JAX. Start with `bassjax.fit`."""

import importlib
from typing import TYPE_CHECKING

from bassjax.support import forking as _forking  # noqa: F401  # it must see any fork from now on
from bassjax.support.garbage import without_collection as _without_collection
from bassjax.version import __version__ as __version__

if TYPE_CHECKING:
    from bassjax import datasets, linalg, model
    from bassjax.adapters.dask_arrays import fit_dask
    from bassjax.adapters.frames import fit_frame
    from bassjax.adapters.labelled import fit_xarray
    from bassjax.api import fit
    from bassjax.density import log_density
    from bassjax.groups.compare import compare
    from bassjax.groups.comparison import Comparison
    from bassjax.options.settings import Compute, Laplace, Priors, Sampler
    from bassjax.reading.in_python import read
    from bassjax.results.population import Population
    from bassjax.results.prediction import Prediction
    from bassjax.results.result import Result
    from bassjax.results.saving import load, save
    from bassjax.status import FitWarning, ResidualWarning, Status

__all__ = [
    "Comparison",
    "Compute",
    "FitWarning",
    "Laplace",
    "Population",
    "Prediction",
    "Priors",
    "ResidualWarning",
    "Result",
    "Sampler",
    "Status",
    "compare",
    "datasets",
    "fit",
    "fit_dask",
    "fit_frame",
    "fit_xarray",
    "linalg",
    "load",
    "log_density",
    "model",
    "read",
    "save",
]

# Names load on first use, so that `bassjax --help` does not wait for JAX.
_HOMES = {
    "Comparison": "groups.comparison",
    "Compute": "options.settings",
    "FitWarning": "status",
    "Laplace": "options.settings",
    "Population": "results.population",
    "Prediction": "results.prediction",
    "Priors": "options.settings",
    "ResidualWarning": "status",
    "Result": "results.result",
    "Sampler": "options.settings",
    "Status": "status",
    "compare": "groups.compare",
    "fit": "api",
    "fit_dask": "adapters.dask_arrays",
    "fit_frame": "adapters.frames",
    "fit_xarray": "adapters.labelled",
    "load": "results.saving",
    "log_density": "density",
    "read": "reading.in_python",
    "save": "results.saving",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'bassjax' has no attribute {name!r}")
    with _without_collection():
        module = importlib.import_module(f"bassjax.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
