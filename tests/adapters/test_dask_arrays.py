import dask.array as da
import pytest

import bassjax
from bassjax.datasets import simulate

T, Y, _ = simulate("example2", 4, n=20)


def test_dask_refuses_mistakes_before_any_work():
    with pytest.raises(ValueError, match="model must be one of"):
        bassjax.fit_dask(T, da.ones((3, 20)), model="none")
    with pytest.raises(ValueError, match=r"needs \(20,\)"):
        bassjax.fit_dask(T[:5], da.ones((3, 20)))
