import numpy as np
import pytest

from tests.helpers import fit
from validation.designs import bump, growth_experiments, screen, without_borrowing


def fitted(experiments):
    return fit(experiments.t, experiments.y, **experiments.options)


def held(found, truth):
    lower, upper = found.band(simultaneous=True)
    return 1 - np.any((lower > truth) | (upper < truth), axis=1).mean()


@pytest.mark.parametrize(
    ("count", "sizes", "options"),
    [
        (150, (3, 3), {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (100, (3, 12), {"spreads": (3, 1)}),
                (60, (12, 12), {"sampling": "ragged"}),
            ]
        ),
        *(
            pytest.param(500, *case, marks=pytest.mark.exhaustive)
            for case in [
                ((3, 40), {"spreads": (3, 1)}),
                ((40, 40), {}),
                ((4, 4), {"structure": "nested"}),
                ((4, 8), {"structure": "paired"}),
                ((6, 6), {"structure": "batches"}),
                ((40, 40), {"sampling": "sparse"}),
                ((10, 10), {"errors": "poisson"}),
                ((5, 5), {"share": True}),
            ]
        ),
    ],
)
def test_the_simultaneous_band_holds_the_true_difference(count, sizes, options):
    experiments = growth_experiments(count, sizes, 0, differ=True, **options)
    result, least = fitted(experiments), 0.95 - 2.5 * np.sqrt(0.05 * 0.95 / count)
    found = experiments.compare(result).differences
    assert held(found, experiments.height * bump(found.t)) > least
    with without_borrowing():
        alone = experiments.compare(result).differences
    assert held(alone, experiments.height * bump(found.t)) > least
    assert np.nanmean(alone.df) < np.nanmean(found.df)


def test_the_bias_of_smoothing_is_undone():
    experiments = growth_experiments(1, (200, 200), 0, differ=True, spreads=(3, 3))
    result, peak = fitted(experiments), 27
    found, truth = experiments.compare(result).differences, bump(experiments.t[peak])
    raw, smooth = (
        x[0, 200:, peak].mean() - x[0, :200, peak].mean() for x in (experiments.y, result.mean)
    )
    assert raw - smooth > truth / 3
    assert abs(raw - found.mean[0, peak]) < truth / 10


def test_a_screen_borrows_variance_and_keeps_false_finds_rare():
    genes, differs = screen(500, 3, 0)
    result = fitted(genes)
    found = genes.compare(result).table()["q"] < 0.05
    assert found[differs].mean() > 0.7
    assert np.mean(~differs[found]) < 0.1
    with without_borrowing():
        assert np.mean(genes.compare(result).table()["q"][differs] < 0.05) < 0.3
