"""Bayesian adaptive smoothing splines in JAX. Start with `bassjax.fit`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bassjax import datasets, linalg, model
    from bassjax.adapters.dask_arrays import fit_dask
    from bassjax.adapters.frames import fit_frame
    from bassjax.adapters.labelled import fit_xarray
    from bassjax.api import fit
    from bassjax.batch.plan import Compute
    from bassjax.density import log_density
    from bassjax.files.store import load, save
    from bassjax.inference.settings import Laplace, Sampler
    from bassjax.model.spec import Priors
    from bassjax.posterior.prediction import Prediction
    from bassjax.posterior.result import Result
    from bassjax.status import FitWarning, ResidualWarning, Status

__version__ = "0.1.0"

__all__ = [
    "Compute",
    "FitWarning",
    "Laplace",
    "Prediction",
    "Priors",
    "ResidualWarning",
    "Result",
    "Sampler",
    "Status",
    "datasets",
    "fit",
    "fit_dask",
    "fit_frame",
    "fit_xarray",
    "linalg",
    "load",
    "log_density",
    "model",
    "save",
]

# Names load on first use, so that `bassjax --help` does not wait for JAX.
_HOMES = {
    "Compute": "batch.plan",
    "FitWarning": "status",
    "Laplace": "inference.settings",
    "Prediction": "posterior.prediction",
    "Priors": "model.spec",
    "ResidualWarning": "status",
    "Result": "posterior.result",
    "Sampler": "inference.settings",
    "Status": "status",
    "fit": "api",
    "fit_dask": "adapters.dask_arrays",
    "fit_frame": "adapters.frames",
    "fit_xarray": "adapters.labelled",
    "load": "files.store",
    "log_density": "density",
    "save": "files.store",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"bassjax.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"bassjax.{name}")
    raise AttributeError(f"module 'bassjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
