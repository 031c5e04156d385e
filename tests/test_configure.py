import numpy as np
import pytest

import bassjax
from tests.helpers import noisy_curve

T, Y = noisy_curve()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((T, np.ones((100, 3))), {}, "pass y.T"),
        ((T[:5], Y), {}, r"needs the shape \(100,\)"),
        ((T, 1.0), {}, "single number"),
        (([T, T], [Y, Y[:5]]), {}, "Curve 1 has 5 values of y but 100 of t"),
        ((T, [Y, Y[:5]]), {}, "must be a list of as many"),
        ((T, ["a"] * 100), {}, "real numbers"),
        ((T, Y + 1j), {}, "imaginary"),
        ((T, Y), {"weights": -T}, "must not be negative"),
        ((T, Y), {"weights": T, "yerr": T}, "not both"),
        ((T, Y), {"yerr": T, "noise": "varying"}, "weights=1/yerr"),
        ((T, Y), {"model": "sde3"}, "one of 'sde1', 'sde2', 'oss'"),
        ((T, Y), {"model": "sde2", "method": "gibbs"}, "is with 'laplace', 'inla', 'nuts'"),
        ((T, Y), {"method": "inla", "knots": 40}, 'use method="laplace"'),
        ((T, Y), {"method": "inla", "errors": "cauchy"}, "is with 'laplace', 'nuts', 'hmc'"),
        ((T, Y), {"knots": 1}, "from 2 to"),
        ((T, Y), {"lam": 1.0}, 'model="oss"'),
        ((T, Y), {"model": "oss", "lam": -1.0}, "positive"),
        ((T, Y), {"df": 3}, 'errors="student"'),
        ((T, Y), {"dtype": "int32"}, "float32 or float64"),
        ((T, Y), {"settings": bassjax.Sampler()}, "bassjax.Laplace"),
        ((T, Y), {"method": "nuts", "key": "seed"}, "JAX key"),
        ((T, Y), {"errors": "poisson", "weights": T}, "takes exposure, not weights"),
        ((T, Y), {"trials": 3}, 'belongs to errors="binomial", not'),
        ((T, Y), {"errors": "binomial", "link": "log"}, "which takes 'logit'"),
        ((T, Y), {"errors": "poisson", "noise": "correlated"}, "negative_binomial"),
        (
            (T, Y),
            {"noise": "correlated", "link": "log"},
            "Gaussian errors, period, season and jumps",
        ),
        ((T, Y), {"noise": "correlated", "period": 1, "jumps": True}, "not all together"),
        ((T, Y), {"jumps": True, "method": "nuts"}, "jumps=True is not .* is with 'laplace'"),
        ((T, Y), {"link": "log", "model": "sde2"}, 'is with model="sde1" or model="oss"'),
        ((T, Y), {"jumps": "yes"}, "True or False"),
        ((T, Y), {"period": 1, "season": 1}, "not both"),
        ((T, Y), {"period": 0}, "positive length"),
        ((T, Y), {"period": [1, 2]}, "Give one length"),
        ((T, Y), {"season": np.timedelta64(1, "D")}, "plain numbers"),
        ((T, Y), {"season": "1y"}, "plain numbers"),
    ],
)
def test_mistakes_say_what_to_do(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bassjax.fit(*arguments, **options)
