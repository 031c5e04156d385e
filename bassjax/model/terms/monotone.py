"""A curve that never falls, or never rises.

Every answer is the free one, projected onto the curves of that shape (Lin and Dunson, 2014). That
cannot take it further from a truth that has the shape. Truncating the prior instead would tilt
every flat stretch, and about double the error there.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.linalg.isotonic import isotonic, running_max, running_min_from_right
from bassjax.linalg.sums import total
from bassjax.model.core.curve import Points
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Term
from bassjax.options.advice import Use

_MARGIN = 3.0  # in sds: a high point counts from this far below it
_CHANCES = 10.0  # about how many independent falls a curve could show
_KNOWN = 1e6  # degrees of freedom


class Monotone(Term):
    broadcasts = constrains = True
    refuses = tuple(map(Use, ("period", "season", "seasons", "jumps", "covariates")))
    skips_checks = ("positive",)

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("shape", spec.shape) if spec.shape else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        """Projection removes some of a rougher curve's noise, but none of a smoother one's bias."""
        return replace(search, corrects_skew=False)

    def projected(self, values: Array, weight: Points) -> Array:
        """Project by isotonic regression at the observations. Other points keep their values as far
        as their neighbours allow, so that asking about them leaves the observations' alone."""
        sign, schedule = self.spec.direction, self.prior.schedule
        more_axes = tuple(range(weight.ndim, values.ndim))
        weight, rank = (jnp.expand_dims(x, more_axes) for x in (weight, self.curve.rank))
        rising, seen = sign * values, weight > 0
        fitted = isotonic(rising, weight, schedule)
        before = running_max(jnp.where(seen, fitted, -jnp.inf), schedule)
        after = running_min_from_right(jnp.where(seen, before, jnp.inf), schedule)
        between = jnp.clip(rising, before, after)
        high, low = running_max(between, schedule), running_min_from_right(between, schedule)
        # Beyond the data, a fall is held level from the data outwards.
        inside = jnp.where(after == jnp.inf, high, (high + low) / 2)
        return sign * jnp.where(rank == 0, low, inside)

    def start(self) -> Latent:
        return dict.fromkeys(
            ("largest_fall", "fall_doubt", "fall_df", "fall_log_noise"), self.curve.zeros()
        )

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        """The free curve's, over the sum of the sds at its two ends, which errs towards silence."""
        mean, variance = lax.stop_gradient((residuals.mean, residuals.variance))
        rising, sd, seen = self.spec.direction * mean, jnp.sqrt(variance), self.curve.observed
        high = running_max(jnp.where(seen, rising - _MARGIN * sd, -jnp.inf), self.prior.schedule)
        fall = jnp.max((high - rising) / sd, axis=0, where=seen & (sd > 0), initial=-_MARGIN)
        # A fit that passes through a few points understates their noise. Half the squared error of
        # predicting each from the others does not, though it has heavier tails than a normal's.
        free = jnp.maximum(1 - residuals.leverage, 1e-6)
        left_out = total(jnp.where(seen, residuals.squared / free**2, 0)) / self.curve.n
        known = self.spec.has_yerr or self.spec.counts
        log_noise = (jnp.log(lax.stop_gradient(residuals.noise)) + self.curve.log_noise_unit) / 2
        return Update(
            {
                "largest_fall": (fall + _MARGIN) / 2,
                "fall_df": jnp.zeros_like(fall) + (_KNOWN if known else 2 * self.curve.n),
                "fall_doubt": lax.stop_gradient(
                    jnp.sqrt(jnp.maximum((not known) * left_out / 2, 1))
                ),
                "fall_log_noise": log_noise,
            }
        )

    @staticmethod
    def faults(latent: Latent) -> dict[str, np.ndarray]:
        """A few points hardly show their noise, so the `fall` is also given in y's unit, for a
        batch to judge by the `noise` of all its curves."""
        from scipy.special import stdtr  # half a second to import

        # A saved fit may lack the later three.
        usual = {"largest_fall": 0, "fall_doubt": 1, "fall_df": _KNOWN, "fall_log_noise": np.nan}
        z, doubt, df, log_noise = (
            np.asarray(latent.get(name, [[x]]), float)[:, 0] for name, x in usual.items()
        )
        p, noise = np.minimum(_CHANCES * stdtr(df, -z / doubt), 1), np.exp(log_noise)
        return {"wrong_shape": p, "fall": z * noise, "noise": noise + 0 * z}
