"""A problem small enough for the paper's dense matrices."""

import numpy as np
from scipy import special

import bassjax
from validation.references import dense_h, dense_mass

T = np.linspace(0, 1, 12) ** 1.4
Y = np.sin(6 * T) + 0.25 * np.random.default_rng(3).normal(size=12)
PRIORS = bassjax.Priors(tau=(3, 0.2), delta=(2, 400), kappa=3, centre=False)
TINY = {"mesh": "linear", "knots": 2, "priors": PRIORS}


def dense_given(model, level, field):
    """The paper's model with τ integrated out: log p(y, level | field), and the curve's moments."""
    (tau_shape, tau_rate), (delta_shape, delta_rate) = PRIORS.tau, PRIORS.delta
    lam = np.exp(-np.interp(T, [0, 1], field) / 2)
    root = dense_h(T) * (lam if model == "sde2" else lam[:, None])
    ratio = np.exp(-level) / 11.0**3  # δ/τ: the level is in units of the mean gap
    q = ratio * root.T @ (root / dense_mass(T)[:, None])
    covariance = np.linalg.inv(np.eye(12) + q)
    shape, rate = (
        tau_shape + delta_shape + 5,
        tau_rate + delta_rate * ratio + Y @ (Y - covariance @ Y) / 2,
    )
    log_joint = (np.log(np.linalg.eigvalsh(q)[2:]).sum() + np.linalg.slogdet(covariance)[1]) / 2
    log_joint += (
        delta_shape * np.log(ratio * delta_rate)
        + tau_shape * np.log(tau_rate)
        - shape * np.log(rate)
    )
    log_joint += special.gammaln([shape, tau_shape, delta_shape]) @ [1, -1, -1] - 5 * np.log(
        2 * np.pi
    )
    return log_joint, covariance @ Y, np.diag(covariance) * rate / (shape - 1)
