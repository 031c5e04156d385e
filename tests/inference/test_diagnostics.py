import jax
import numpy as np
import pytest
from blackjax.diagnostics import ess_bulk, ess_tail, rhat
from numpy.testing import assert_allclose

from bassjax.inference.chains import rhat_and_sample_sizes
from validation import noises

DRAWS = noises.noise("AR(0.8)", (4, 1001), np.random.default_rng(0))
ONE_APART = np.eye(4, 1)
ours = jax.jit(rhat_and_sample_sizes)
of_blackjax = jax.jit(lambda x: (rhat(x), ess_bulk(x), ess_tail(x)))


@pytest.mark.parametrize(
    "draws",
    [DRAWS, np.exp(DRAWS), DRAWS + ONE_APART, DRAWS * (1 + 3 * ONE_APART)],
    ids=["mixed", "skewed", "one chain shifted", "one chain wider"],
)
def test_they_agree_with_blackjax(draws):
    found, expected = ours(draws), of_blackjax(draws)
    assert_allclose(found[0], expected[0], atol=0.005)
    assert_allclose(found[1:], expected[1:], rtol=0.03)


@pytest.mark.parametrize("draws", [0 * DRAWS, np.where(DRAWS > 3, np.nan, DRAWS)])
def test_stuck_or_failed_chains_have_not_mixed(draws):
    assert not ours(draws)[0] < 1.05
