"""The options that are objects of their own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeGuard

if TYPE_CHECKING:
    from bassjax.support.arrays import Device

Gamma = tuple[float, float]


def is_count(value: object, least: int = 1) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def is_positive(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The paper's priors, in the data's own units. What is left out keeps its unit-free default.

    Attributes:
        tau: Shape and rate of a Gamma prior on the noise precision τ.
        delta: The same for δ, the precision of the curve's driving noise.
        eta: The same for η, the precision factor of the smoothing function. Needs `kappa`.
        kappa: A fixed κ for the smoothing function, whose range in t is then √12/κ.
        centre: Whether y is centred. Only `"sde2"` changes when a constant is added to y.
    """

    tau: Gamma | None = None
    delta: Gamma | None = None
    eta: Gamma | None = None
    kappa: float | None = None
    centre: bool = True

    def __post_init__(self) -> None:
        for name in ("tau", "delta", "eta"):
            pair = getattr(self, name)
            if pair is None:
                continue
            if not (
                isinstance(pair, tuple | list) and len(pair) == 2 and all(map(is_positive, pair))
            ):
                raise ValueError(
                    f"Priors.{name} is a Gamma prior's positive (shape, rate), not {pair!r}."
                )
            object.__setattr__(self, name, (float(pair[0]), float(pair[1])))
        if self.kappa is not None:
            if not is_positive(self.kappa):
                raise ValueError(f"Priors.kappa must be a positive number, not {self.kappa!r}.")
            object.__setattr__(self, "kappa", float(self.kappa))
        if self.eta is not None and self.kappa is None:
            raise ValueError("Priors.eta scales a field with a fixed κ: give Priors.kappa too.")


def _check_counts(settings: "Laplace | Sampler", least: dict[str, int]) -> None:
    for field in fields(settings):
        value, lowest = getattr(settings, field.name), least.get(field.name, 1)
        if isinstance(field.default, bool) or (value is None and field.default is None):
            continue
        if not is_count(value, lowest):
            raise ValueError(
                f"{type(settings).__name__}.{field.name} must be a whole number of at least "
                f"{lowest}, not {value!r}."
            )
        object.__setattr__(settings, field.name, int(value))


@dataclass(frozen=True, kw_only=True)
class Laplace:
    """Settings of `method="laplace"` and `"inla"`.

    Attributes:
        nodes: How many values are tried for the distance over which the smoothing changes.
        steps: Newton steps at each node. By default 3, or up to 7 in a model with more to find.
            Up to 3, all nodes but the last take one fewer. From 20 on, the mode counts as found,
            and gradients are taken implicitly at it.
        cross_validate: Whether `"laplace"` corrects λ by cross-validation on curves whose noise
            is under 8% of their sd. Without it, all methods target one posterior on those too.
    """

    nodes: int = 4
    steps: int | None = None
    cross_validate: bool = True

    def __post_init__(self) -> None:
        _check_counts(self, {})


class RunLengths(NamedTuple):
    """A `Sampler`'s settings, with one method's defaults filled in."""

    chains: int
    warmup: int
    draws: int
    thin: int
    kept: int


# Warm-up, draws and thinning. HMC's draws are cheap, and the hardest curves of a batch need many.
_USUAL_LENGTHS = {"nuts": (500, 1000, 1), "hmc": (200, 2000, 1), "gibbs": (2000, 1000, 20)}


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """Settings of `method="nuts"`, `"hmc"` and `"gibbs"`.

    Attributes:
        chains: Chains per curve.
        warmup: Discarded iterations per chain. By default 500 for NUTS, 200 for HMC and
            2,000 for Gibbs.
        draws: Draws per chain, on which the diagnostics are computed. By default 2,000 for HMC, and
            else 1,000.
        thin: Iterations per draw. By default 20 for Gibbs, and else 1.
        keep: How many draws of each chain, evenly spaced, the result holds and is computed from.
    """

    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    thin: int | None = None
    keep: int = 250

    def __post_init__(self) -> None:
        _check_counts(self, {"warmup": 20, "draws": 10})

    def lengths_for(self, method: str) -> RunLengths:
        warmup, draws, thin = _USUAL_LENGTHS[method]
        draws = self.draws or draws
        kept = min(self.keep, draws)
        return RunLengths(self.chains, self.warmup or warmup, draws, self.thin or thin, kept)


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where and in what pieces a batch is computed. The defaults suit the hardware.

    Attributes:
        chunk_size: Curves per call on each device.
        threads: How many chunks are worked on at once. By default a few more than the cores. An
            accelerator works on two of them, while the host prepares the others.
        devices: JAX devices over which each chunk is split. By default, that of y if it is a
            JAX array, or else the default device.
        tuned_for: "cpu" or "gpu": use that back end's settings, wherever the work runs.
        blocked: Whether a curve is cut into blocks that are solved in parallel. By default only a
            very long one is.
        kernel: Whether each sweep is one GPU kernel, and not a scan. By default it is, if the
            card passes a test. Without a GPU, True takes a card's route, with the scan.
    """

    chunk_size: int | None = None
    threads: int | None = None
    devices: "Sequence[Device] | None" = None
    tuned_for: Literal["cpu", "gpu"] | None = None
    blocked: bool | None = None
    kernel: bool | None = None

    def __post_init__(self) -> None:
        for name in ("chunk_size", "threads"):
            if (value := getattr(self, name)) is not None and not is_count(value):
                raise ValueError(f"Compute.{name} must be a positive whole number, not {value!r}.")
        if self.tuned_for not in (None, "cpu", "gpu"):
            raise ValueError(f"Compute.tuned_for is 'cpu' or 'gpu', not {self.tuned_for!r}.")
        if not (self.kernel is None or isinstance(self.kernel, bool)):
            raise ValueError(f"Compute.kernel is True, False or None, not {self.kernel!r}.")
        if self.devices is not None:
            import jax

            listed = isinstance(self.devices, Sequence) and len(self.devices) > 0
            if not (listed and all(isinstance(device, jax.Device) for device in self.devices)):
                raise ValueError("Compute.devices is a list of JAX devices, as from jax.devices().")
            object.__setattr__(self, "devices", tuple(self.devices))

    def __getstate__(self) -> dict[str, object]:
        """A device cannot be pickled, but its name can."""
        return vars(self) | {"devices": [(x.platform, x.id) for x in self.devices or ()]}  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A process that lacks one of the devices uses its default."""
        devices = None
        if state["devices"]:
            from bassjax.support.arrays import local_device

            devices = tuple(local_device(*name) for name in state["devices"])
        vars(self).update(state, devices=devices if devices and all(devices) else None)


def tail_of(level: float) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2
