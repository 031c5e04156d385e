"""Every model, method and question, for the tests and the timings on a card."""

from collections.abc import Callable
from typing import Any

import numpy as np

import bassjax
from bassjax import Result

_SHORT_CHAINS = bassjax.Sampler(chains=2, warmup=300, draws=500)
MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "ordinary spline by GCV": {"model": "oss", "lam": "gcv"},
    "SDE II": {"model": "sde2"},
    "known errors": {"yerr": 0.1},
    "Student, varying noise": {"errors": "student", "noise": "varying"},
    "correlated noise": {"noise": "correlated"},
    "Poisson": {"errors": "poisson"},
    "negative binomial": {"errors": "negative_binomial"},
    "binomial": {"errors": "binomial", "trials": 200},
    "log link": {"link": "log"},
    "quantile": {"quantile": 0.75},
    "monotone": {"shape": "increasing"},
    "jumps": {"jumps": True},
    "period": {"period": 1.01},
    "season": {"season": 0.2},
    "covariate": {"covariates": None},
    "shared": {"share": True},
    "inla": {"method": "inla"},
    "NUTS": {"method": "nuts", "settings": _SHORT_CHAINS},
    "HMC": {"method": "hmc", "settings": _SHORT_CHAINS},
    "Gibbs": {"method": "gibbs", "settings": _SHORT_CHAINS},
}
QUESTIONS: dict[str, Callable[[Result], object]] = {
    "new points": lambda result: result.predict(np.linspace(-0.1, 1.1, 50)).band(),
    "slope": lambda result: result.predict(deriv=1).band(),
    "second derivative": lambda result: result.predict(deriv=2).band(),
    "simultaneous band": lambda result: result.band(simultaneous=True),
    "features": lambda result: result.features(crossing=1.5),
    "windows": lambda result: result.features(crossing="50%", every=0.4),
    "peaks": lambda result: result.peaks(),
    "draws": lambda result: result.sample(0, 64),
    "leave-one-out": lambda result: result.loo(),
    "hyperparameters": lambda result: result.hyperparameters()["noise_sd"].mean,
}


def options_and_data(
    name: str, curves: int, n: int
) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """Growth curves of different heights, as counts if the model wants them."""
    options, rng = dict(MODELS[name]), np.random.default_rng(0)
    t = np.linspace(0, 1, n)
    truth = 1 + rng.uniform(0.8, 1.2, (curves, 1)) / (1 + np.exp(-20 * (t - 0.4)))
    if name == "default":  # The questions are asked of these, and need a peak to measure.
        truth += 1.5 * np.exp(-(((t - 0.75) / 0.07) ** 2))
    y = truth + rng.normal(0, 0.1, truth.shape)
    if options.get("errors") in ("poisson", "negative_binomial", "binomial"):
        y = rng.poisson(30 * truth).astype(float)
    if "season" in options:
        y += 0.3 * np.sin(10 * np.pi * t)
    if "covariates" in options:
        options["covariates"] = {"x": (x := rng.normal(size=n))}
        y += 0.2 * x
    return options, t, y
