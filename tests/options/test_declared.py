import inspect
from typing import get_args

import pytest

import bassjax
from bassjax.options.declared import OPTIONS, FitOptions


def test_the_signature_of_fit_is_the_declared_options():
    parameters = dict(inspect.signature(bassjax.fit).parameters)
    assert set(parameters) - set(OPTIONS) == {"t", "y", "weights", "yerr", "exposure", "trials"}
    for name, option in OPTIONS.items():
        assert parameters[name].default == option.default
        assert f"{name}: " in bassjax.fit.__doc__
        if name not in ("key", "share", "covariates"):  # declared without JAX, or for tables too
            assert parameters[name].annotation == get_args(FitOptions.__annotations__[name])[0]


def test_the_log_density_takes_only_the_models_options():
    with pytest.raises(TypeError, match=r"no option 'method'\. There are model"):
        bassjax.log_density([1, 2, 3, 4], [1, 3, 2, 4], method="nuts")
