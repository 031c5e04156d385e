import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.backend import plan, run
from bassjax.backend.plan import ChunkShape
from bassjax.datasets import simulate
from tests.helpers import ONE_BY_ONE, fit, noisy_curve

T, Y = noisy_curve()


def test_curves_that_share_t_do_not_depend_on_chunks_or_threads():
    t, y, _ = simulate("example2", 150)
    together = bassjax.fit(t, y.reshape(3, 50, -1))
    assert together.edf.shape == together.shape == (3, 50)
    assert_allclose(together.mean.reshape(150, -1), fit(t, y, compute=ONE_BY_ONE).mean, atol=1e-9)
    assert_array_equal(together[1, 7].sd, together.sd[1, 7])
    assert together[..., :4].mean.shape == (3, 4, 101)


def test_progress_is_shown_on_request(capsys):
    with warnings.catch_warnings(action="error"):
        bassjax.fit(T, [Y, -Y], progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_no_answer_depends_on_the_shape_that_is_cached(monkeypatch):
    t, y, _ = simulate("growth", 5, n=20)

    def answers(shape):
        monkeypatch.setattr(
            run, "choose_on_cpu", lambda _, best, small, *__: shape if small else best
        )
        result = fit(t, y, errors="student", compute=None)
        knots = result.hyperparameters()["log_lambda"].mean
        exact = result.mean, result.sd, result.weight, knots, result.sample(0, 4)
        return exact, [*result.features(crossing=0.5).values(), *result.band(simultaneous=True)]

    first, second = (
        answers(ChunkShape(288, 8, interpreted=True)),
        answers(ChunkShape(512, 4, shared_design=True)),
    )
    for tolerance, ours, theirs in zip((1e-8, 1e-4), first, second, strict=True):
        for a, b in zip(ours, theirs, strict=True):
            assert_allclose(a, b, atol=tolerance)


@pytest.mark.exhaustive
def test_a_chunk_taken_in_turns_gives_each_curve_its_own_answer():
    t, y, _ = simulate("example2", 256, n=12)
    whole, alone = (fit(t, y, compute=bassjax.Compute(chunk_size=x)) for x in (256, 1))
    assert_allclose([whole.mean, whole.sd], [alone.mean, alone.sd], atol=1e-8)


@pytest.mark.slow
def test_a_lone_curves_compiled_code_gives_the_same_at_every_length(monkeypatch):
    t, y = noisy_curve(60)
    y[7], order = np.nan, np.random.default_rng(0).permutation(60)
    cases = [(t, y), (1e9 + t[order][:41], y[order][:41]), (t[:50], np.full(50, np.nan))]
    expected = [fit(*case) for case in cases]
    monkeypatch.setattr(plan, "interpreted_shape", lambda *_: None)
    for case, interpreted in zip(cases, expected, strict=True):
        compiled = fit(*case)
        assert compiled.status == interpreted.status
        for name in ("mean", "sd", "noise_sd", "log_evidence"):
            assert_allclose(getattr(compiled, name), getattr(interpreted, name), rtol=1e-7)
        assert compiled.mean.flags.writeable
