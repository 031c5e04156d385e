import warnings

from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.datasets import simulate
from tests.helpers import fit, noisy_curve

T, Y = noisy_curve()


def test_curves_that_share_t_do_not_depend_on_chunks_or_threads():
    t, y, _ = simulate("example2", 150)
    together = bassjax.fit(t, y.reshape(3, 50, -1))
    assert together.edf.shape == together.shape == (3, 50)
    assert_allclose(together.mean.reshape(150, -1), fit(t, y).mean, atol=1e-9)
    assert_array_equal(together[1, 7].sd, together.sd[1, 7])
    assert together[..., :4].mean.shape == (3, 4, 101)


def test_progress_is_shown_on_request(capsys):
    with warnings.catch_warnings(action="error"):
        bassjax.fit(T, [Y, -Y], progress=True)
    assert "2/2" in capsys.readouterr().err
