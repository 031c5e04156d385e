from pathlib import Path

import pytest

import bassjax
from bassjax.cli.commands import fit
from bassjax.cli.request import read_config, to_options
from bassjax.options.declared import OPTIONS

ROOT = Path(__file__).parents[2]


def test_the_shipped_configs_are_valid():
    assert to_options(read_config(ROOT / "configs/paper.toml"))["priors"].eta == (0.001, 0.001)
    assert to_options(read_config(ROOT / "configs/long-chains.toml"))["settings"].draws == 2000


def test_each_plain_option_is_a_flag_and_a_key():
    given = {"model": "oss", "errors": "student", "df": "5", "noise": "varying", "knots": "7"}
    given |= {"mesh": "linear", "method": "nuts", "lam": "0.5", "dtype": "float32", "key": "3"}
    given |= {"link": "log", "jumps": True, "period": "24", "season": "12", "share": True}
    given |= {"seasons": {"week": "7d"}, "shape": "increasing", "quantile": "0.9"}
    assert set(OPTIONS) - set(given) == {"priors", "settings", "compute", "progress", "covariates"}
    assert set(given) <= {flag.name for flag in fit.params}
    numbers = {"df": 5.0, "knots": 7, "lam": 0.5, "key": 3, "period": 24.0, "season": 12.0}
    numbers["quantile"] = 0.9
    objects = {"priors": bassjax.Priors(), "settings": bassjax.Sampler()}
    assert to_options(given) == given | numbers | objects


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"compute": {}}, "no setting 'compute'"),
        ({"laplace": {"node": 2}}, "Laplace has no 'node'"),
        ({"priors": 3}, "must be a table"),
        ({"sampler": {"draws": 1}}, "at least 10"),
        ({"lam": [1.0]}, "positive number or 'gcv'"),
    ],
)
def test_mistaken_settings_are_named(table, message):
    with pytest.raises(ValueError, match=message):
        to_options(table)
