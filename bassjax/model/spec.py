"""Which model is fitted: everything about it that is fixed at compile time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from bassjax.data.calendar import Calendar
from bassjax.data.categories import Levels
from bassjax.linalg.stages import CUBIC, LINEAR, Kicks
from bassjax.model.shared_curves import SharedCurves
from bassjax.options.declared import (
    COUNTS,
    ErrorsName,
    LinkName,
    MeshName,
    ModelName,
    NoiseName,
    ShapeName,
)
from bassjax.options.settings import Priors

PARTS = ("whole", "trend", "season", "covariates")  # of a curve, besides seasons by name
USUAL_HARMONICS = 12


class SeasonSpec(NamedTuple):
    name: str = "season"
    length: float | None = None  # None where each curve has its own
    in_months: bool = False  # it follows the calendar's
    harmonics: int = USUAL_HARMONICS  # the most that any of the curves has


class NoiseModel(NamedTuple):
    errors: ErrorsName
    noise: NoiseName

    @property
    def robust(self) -> bool:
        return self.errors in ("student", "cauchy")


@dataclass(frozen=True, kw_only=True)
class Spec:
    model: ModelName = "sde1"
    mesh: MeshName = "cubic"
    knots: int | None = None
    errors: ErrorsName = "gaussian"
    df: float | None = None
    noise: NoiseName = "constant"
    has_yerr: bool = False
    priors: Priors = Priors()
    spacing_prior: bool = True  # whether the default prior of λ allows for uneven spacing
    link: LinkName = "identity"
    jumps: bool = False
    repeats: Literal["period", "season"] | None = None
    seasons: tuple[SeasonSpec, ...] = ()
    seasons_drift: bool = False  # whether their pattern may change, and the level walk
    season_delay: bool = False  # whether it may come early or late
    typical_rate_in_gaps: bool = False  # in long ones, in place of the mean rate
    calendar: Calendar | None = None  # where phases follow months or a local clock
    share: bool = False
    population: SharedCurves | None = None  # once it has been learnt
    covariates: tuple[str, ...] = ()  # with a column for each level of a category but the first
    levels: Levels = ()
    shape: ShapeName | None = None
    quantile: float | None = None
    spreads_ties: bool = False  # whether a quantile allows for equal values of y
    part: str = "whole"  # that a query is about. A fit is always of the whole

    def with_harmonics(self, counts: Iterable[int]) -> "Spec":
        if not self.seasons:
            return self
        pairs = zip(self.seasons, counts, strict=True)
        return replace(self, seasons=tuple(x._replace(harmonics=int(n)) for x, n in pairs))

    @property
    def holds_data(self) -> bool:
        """Whether it has values of one batch. Its repr names compiled code and leaves those out, so
        only the host may read them."""
        return self.population is not None or self.calendar is not None

    @property
    def counts(self) -> bool:
        return self.errors in COUNTS

    @property
    def noise_model(self) -> NoiseModel:
        return NoiseModel(self.errors, self.noise)

    @property
    def direction(self) -> int:
        """The sign that the slope keeps, or 0."""
        return {"increasing": 1, "decreasing": -1, None: 0}[self.shape]

    @property
    def with_spline(self) -> bool:
        """Whether the part in question holds the spline, and so the curve's level."""
        return self.part in ("whole", "trend")

    @property
    def with_covariates(self) -> bool:
        """Whether the part in question depends on any."""
        return bool(self.covariates) and self.part in ("whole", "covariates")

    @property
    def flat_terms(self) -> int:
        """How many directions the prior leaves free: a line's two, a cycle's constant, or none
        where the spline is anchored."""
        return 0 if self.share else 1 if self.repeats == "period" else 2

    @property
    def adaptive(self) -> bool:
        return self.model != "oss"

    @property
    def follows_spacing(self) -> bool:
        """Whether the prior expects a curve to change fastest where it was sampled most densely."""
        return self.adaptive and self.spacing_prior and not (self.priors.delta or self.priors.kappa)

    @property
    def widen_long_gaps(self) -> bool:
        """Whether a long gap is taken to be as lively as the whole curve, not as its own edges."""
        return self.follows_spacing and self.knots_by_rank

    @property
    def weights_name(self) -> str:
        return COUNTS.get(self.errors, "yerr" if self.has_yerr else "weights")

    @property
    def kicks(self) -> Kicks:
        return CUBIC if self.mesh == "cubic" else LINEAR

    @property
    def knots_by_rank(self) -> bool:
        """Whether the knots of log λ have equal numbers of points between them, not equal spans.

        That follows the data where it is dense. SDE II differentiates λ and a fixed κ is a length,
        so both need knots that are even in t.
        """
        return self.model != "sde2" and self.mesh == "cubic" and self.priors.kappa is None
