"""The table of `Result.coefficients`."""

from statistics import NormalDist

from bassjax.kernels.queries import AskCoefficients
from bassjax.options.advice import OptionError, Use
from bassjax.results.asking import ask
from bassjax.results.fits import Fits
from bassjax.results.prediction import tail_of
from bassjax.support.arrays import AnyArray


def coefficient_table(fits: Fits, level: float) -> dict[str, AnyArray]:
    sds, names = -NormalDist().inv_cdf(tail_of(level)), fits.context.spec.covariates
    if not names:
        raise OptionError("This fit has no coefficients: fit with {}.", Use("covariates"))
    answers = [ask(fits.context, group, None, AskCoefficients()) for group in fits.groups]
    return {
        name + end: fits.per_curve([x[..., 0, k] + side * sds * x[..., 1, k] for x in answers])
        for k, name in enumerate(names)
        for end, side in (("", 0), ("_lower", -1), ("_upper", 1))
    }
