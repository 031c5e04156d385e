"""Choose the method. Each is imported when used: BlackJAX and Optax take seconds to load."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from bassjax.inference import alternatives, laplace, penalty
from bassjax.inference.convergence import Diagnostics
from bassjax.inference.sharing import curve
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import Problem
from bassjax.options.declared import MethodName
from bassjax.options.settings import Laplace, RunLengths, Sampler

SAMPLERS: tuple[MethodName, ...] = ("nuts", "hmc", "gibbs")


@dataclass(frozen=True)
class Method:
    name: MethodName = "laplace"
    laplace: Laplace = Laplace()
    sampler: Sampler = Sampler()
    penalty: Literal["fixed", "gcv"] | None = None  # for the ordinary spline

    @property
    def samples(self) -> bool:
        return self.name in SAMPLERS

    @property
    def lengths(self) -> RunLengths:
        return self.sampler.lengths_for(self.name)


def infer(
    problem: Problem, method: Method, key: PRNGKeyArray | None, log_lambda: Scalar | None
) -> tuple[Mixture, Scalar, Diagnostics | None]:
    """The posterior of the hyperparameters, the log evidence, and a sampler's diagnostics."""
    if method.penalty:
        return *penalty.infer(problem, log_lambda), None
    if problem.spec.population is not None:
        return *curve.infer(problem, method.laplace), None
    if method.name == "inla":
        from bassjax.inference import inla

        return *inla.infer(problem, method.laplace), None
    if problem.spec.model == "sde2":
        from bassjax.inference import laplace_sde2

        mixture, log_evidence = laplace_sde2.infer(problem, method.laplace)
    elif given := problem.parts.alternatives():
        mixture, log_evidence = alternatives.infer(problem, method.laplace, given)
    else:
        mixture, log_evidence = laplace.infer(problem, method.laplace)
    if not method.samples or key is None:
        return mixture, log_evidence, None

    from bassjax.inference import gibbs, hmc, nuts

    # The samplers start at the Laplace fit, and report its evidence: draws do not give one.
    start, log_range = mixture.mean_hyper(problem), jnp.sum(mixture.probability * mixture.log_range)
    sample = {"nuts": nuts.infer, "hmc": hmc.infer, "gibbs": gibbs.infer}[method.name]
    mixture, diagnostics = sample(problem, method.lengths, start, log_range, key)
    return mixture, log_evidence, diagnostics
