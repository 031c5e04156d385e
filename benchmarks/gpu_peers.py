"""Gaussian processes that others run on a GPU: a Matérn 3/2 kernel, with each curve's three
parameters found by the same steps of Adam. Each returns the means and the sds at the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

STEPS, RATE = 50, 0.1
_FIRST_LENGTH, _FIRST_NOISE = 0.1, 0.1  # for t from 0 to 1, and y of variance 1
_DENSE_AT_ONCE = 1024


def _standardised(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    centre, scale = y.mean(axis=1, keepdims=True), y.std(axis=1, keepdims=True)
    return (y - centre) / scale, centre, scale


def _gpytorch_batch(t: Any, y: Any) -> np.ndarray:
    import gpytorch
    import torch

    batch = torch.Size([len(y)])

    class Process(gpytorch.models.ExactGP):
        def __init__(self) -> None:
            super().__init__(t, y, gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch))
            matern = gpytorch.kernels.MaternKernel(nu=1.5, batch_shape=batch)
            self.kernel = gpytorch.kernels.ScaleKernel(matern, batch_shape=batch)
            matern.lengthscale, self.likelihood.noise = _FIRST_LENGTH, _FIRST_NOISE

        def forward(self, x: Any) -> Any:
            return gpytorch.distributions.MultivariateNormal(
                torch.zeros_like(x[..., 0]), self.kernel(x)
            )

    model = Process().to(y.device)
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    adam = torch.optim.Adam(model.parameters(), RATE)
    for _ in range(STEPS):
        adam.zero_grad()
        (-evidence(model(t), y).sum()).backward()
        adam.step()
    with torch.no_grad(), gpytorch.settings.debug(False):
        posterior = model.eval()(t)
        return torch.stack([posterior.mean, posterior.stddev]).cpu().numpy()


def by_gpytorch(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import torch

    values, centre, scale = _standardised(y)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    times, values = (torch.tensor(x, dtype=torch.float32, device=device) for x in (t, values))
    parts = (
        _gpytorch_batch(times[:, None].expand(len(x), -1, -1), x)
        for x in values.split(_DENSE_AT_ONCE)
    )
    mean, sd = np.concatenate(list(parts), axis=1)
    return centre + scale * mean, scale * sd


def _tinygp_curve(t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    import optax
    import tinygp

    def process(logs: jax.Array) -> Any:
        length, sd, noise = jnp.exp(logs)
        return tinygp.GaussianProcess(tinygp.kernels.quasisep.Matern32(length, sd), t, diag=noise)

    def step(state: tuple[jax.Array, Any], _: None) -> tuple[tuple[jax.Array, Any], None]:
        gradient = jax.grad(lambda logs: -process(logs).log_probability(y))(state[0])
        change, moments = adam.update(gradient, state[1])
        return (state[0] + change, moments), None

    adam, start = optax.adam(RATE), jnp.log(jnp.array([_FIRST_LENGTH, 1, _FIRST_NOISE]))
    (logs, _), _ = jax.lax.scan(step, (start, adam.init(start)), length=STEPS)
    posterior = process(logs).condition(y).gp
    return posterior.mean, jnp.sqrt(posterior.variance)


_tinygp_batch = jax.jit(jax.vmap(_tinygp_curve, (None, 0)))


def by_tinygp(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, centre, scale = _standardised(y)
    mean, sd = map(np.asarray, _tinygp_batch(t, values))
    return centre + scale * mean, scale * sd


PEERS = {
    "GPyTorch, a batch of exact processes": ("gpytorch", by_gpytorch),
    "tinygp under vmap": ("tinygp", by_tinygp),
}
