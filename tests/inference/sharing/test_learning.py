import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.inference.sharing import sample
from tests.helpers import covers, fit
from validation.families import families


def gain(t, y, truth, **options):
    """The MSE over that of separate fits, where the bands cover."""
    shared, separate = (fit(t, y, share=x, **options) for x in (True, False))
    assert 0.92 < covers(shared.band(), truth).mean() < 0.99
    return np.mean((shared.mean - truth) ** 2) / np.mean((separate.mean - truth) ** 2)


def test_related_curves_gain(plate):
    assert gain(plate.t, plate.y, plate.truth) < 0.6
    assert (plate.result.unusual < 0.5).all()


def two_components(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 30)
    scores, shapes = rng.normal(size=(200, 2)), np.sin(np.outer([np.pi, 2 * np.pi], t)) * [[2], [1]]
    y = 3 * t + scores @ shapes + 0.2 * rng.normal(size=(200, 30))
    return t, scores, shapes, fit(t, y, share=True)


@pytest.mark.exhaustive
def test_the_components_bands_cover():
    covered = []
    for _, _, shapes, result in map(two_components, range(16)):
        population = result.population
        signed = shapes * np.sign(np.sum(shapes * population.components[:2], axis=1, keepdims=True))
        covered.append(covers([x[:2] for x in population.component_bands()], signed))
    assert 0.85 < np.mean(covered) < 0.995


def test_known_components_and_scores_are_recovered():
    t, scores, shapes, result = two_components(1)
    population = result.population
    assert_allclose(
        population.variance[:2], np.var(scores, axis=0) * np.mean(shapes**2, axis=1), rtol=0.15
    )
    assert population.explained[2:].sum() < 0.002
    assert covers(population.band(0.999), 3 * t).all()
    exact = np.linalg.svd((scores - scores.mean(axis=0)) @ shapes, full_matrices=False)[0][:, :2]
    assert (np.abs(np.corrcoef(exact.T, result.scores.T).diagonal(2)[:2]) > 0.995).all()
    by_scores = population.mean + result.scores @ population.components
    assert np.sqrt(np.mean((by_scores - result.mean) ** 2)) < 0.02


def test_order_units_and_the_size_of_the_sample_do_not_matter(plate, monkeypatch):
    order = np.random.default_rng(0).permutation(48)
    monkeypatch.setattr(sample, "_MOST_CURVES", 40)
    first = fit(plate.t, plate.y, share=True)
    other = fit(1e9 + 3600 * plate.t[::-1], 1e6 + 1e4 * plate.y[order, ::-1], share=True)
    assert "from 48" not in repr(first.population)
    assert_allclose((other.mean[:, ::-1] - 1e6) / 1e4, first.mean[order], atol=1e-8)
    assert_allclose(other.scores, first.scores[order], atol=1e-6)
    assert np.sqrt(np.mean(((first.mean - plate.result.mean) / first.sd) ** 2)) < 0.5


def test_bad_curves_leave_the_population_alone_and_are_told(plate):
    y = plate.y.copy()
    y[0], y[1, 3], y[2, 5], y[3, 7] = np.nan, np.inf, 1e20, -9999
    y[4] += np.exp(-(((plate.t - 19) / 1.5) ** 2))
    result, error = fit(plate.t, y, share=True), (plate.result.mean - plate.truth)[5:]
    assert result.status[:5].tolist() == [1, 3, 0, 0, 0]
    assert np.isnan([*result.unusual[:2], *result.scores[:2].ravel()]).all()
    assert np.flatnonzero(result.unusual > 0.5).tolist() == [2, 3, 4]
    assert np.mean((result.mean - plate.truth)[5:] ** 2) < 1.1 * np.mean(error**2)
    separate = fit(plate.t, y)[4]
    assert np.sqrt(np.mean(((result.mean[4] - separate.mean) / separate.sd) ** 2)) < 0.7


def test_each_curve_on_its_own_t(plate):
    t = np.sort(np.random.default_rng(0).uniform(0, 24, plate.y.shape), axis=1)
    truth = np.array([np.interp(x, plate.t, f) for x, f in zip(t, plate.truth, strict=True)])
    assert gain(t, truth + 0.05 * plate.noise, truth) < 0.65


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        "yerr",
        "poisson",
        *(
            pytest.param(x, marks=pytest.mark.exhaustive)
            for x in ("blanks", "student", "weights", "oss", "negative_binomial")
        ),
    ],
)
def test_each_kind_of_batch_gains(plate, kind):
    rng, truth, noise = np.random.default_rng(1), plate.truth, plate.noise
    size, live = rng.uniform(0.3, 3, noise.shape), np.arange(48)[:, None] % 2
    rate, uneven = 2 + 30 * truth, truth + 0.05 / np.sqrt(size) * noise
    outliers = (rng.uniform(size=noise.shape) < 0.05) * rng.normal(size=noise.shape)
    y, truth, options = {
        "weights": (uneven, truth, {"weights": size}),
        "yerr": (uneven, truth, {"yerr": 0.05 / np.sqrt(size)}),
        "oss": (plate.y, truth, {"model": kind}),
        "blanks": (live * truth + (0.001 + 0.03 * live) * noise, live * truth, {}),
        "student": (plate.y + outliers, truth, {"errors": kind}),
        "poisson": (rng.poisson(size * rate), rate, {"errors": kind, "exposure": size}),
        "negative_binomial": (
            rng.poisson(rate * rng.gamma(10, 0.1, rate.shape)),
            rate,
            {"errors": kind},
        ),
    }[kind]
    assert gain(plate.t, y, truth, **options) < 0.7


@pytest.mark.parametrize(
    ("name", "most"),
    [
        pytest.param("growth, 6 points", 0.1, marks=pytest.mark.slow),
        pytest.param("unrelated", 1.03, marks=pytest.mark.slow),
        *(
            pytest.param(x, 0.75, marks=pytest.mark.exhaustive)
            for x in ("spectra", "vegetation", "genes")
        ),
    ],
)
def test_the_families(name, most):
    family = families(96, seed=2)[name]
    assert gain(family.t, family.observed(2), family.truth) <= most


@pytest.mark.parametrize(
    ("count", "shift", "cause"),
    [(5, 0, "takes 8 curves .* there are 5"), (48, 30, "no t in common")],
)
def test_a_batch_with_nothing_to_share_gets_separate_fits_and_a_warning(plate, count, shift, cause):
    t, y = plate.t + shift * np.arange(count)[:, None], plate.y[:count]
    with pytest.warns(bassjax.FitWarning, match=f"fitted by itself.*{cause}"):
        result = bassjax.fit(t, y, share=True)
    assert result.population is result.scores is result.unusual is None
    assert_allclose(result.mean, fit(t, y).mean, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "binomial"}, 'not offered with errors="binomial", but is with'),
        ({"link": "log"}, 'not offered with link="log"'),
        ({"noise": "correlated"}, 'not offered with noise="correlated"'),
        ({"season": 3}, "not offered with season"),
        ({"method": "nuts"}, "but is with 'laplace'"),
        ({"model": "sde2"}, 'not offered with model="sde2"'),
    ],
)
def test_what_does_not_combine_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        bassjax.fit(range(5), range(5), share=True, **options)
