import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.batch import run
from bassjax.batch.compiling import Family
from bassjax.batch.kernel import Sharing
from bassjax.batch.plan import Effort, Layout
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


@pytest.mark.slow
def test_no_answer_depends_on_the_layout_that_is_at_hand(monkeypatch):
    t, y, _ = simulate("growth", 5, n=20)

    def answers(layout):
        monkeypatch.setattr(run, "thrifty_plan", lambda plan, *_: plan._replace(layout=layout))
        result = fit(t, y, errors="student", compute=None)
        knots = result.hyperparameters()["log_lambda"].mean
        exact = result.mean, result.sd, result.weight, knots, result.sample(0, 4)
        return exact, [*result.features(crossing=0.5).values(), *result.band(simultaneous=True)]

    first, second = answers(Layout(288, 1)), answers(Layout(512, 4, Sharing.DESIGN, Effort.QUICK))
    for tolerance, ours, theirs in zip((1e-8, 1e-4), first, second, strict=True):
        for a, b in zip(ours, theirs, strict=True):
            assert_allclose(a, b, atol=tolerance)


def test_a_chunk_taken_in_turns_gives_each_curve_its_own_answer():
    t, y, _ = simulate("example2", 256, n=12)
    whole, alone = (fit(t, y, compute=bassjax.Compute(chunk_size=x)) for x in (256, 1))
    assert_allclose([whole.mean, whole.sd], [alone.mean, alone.sd], atol=1e-8)


@pytest.mark.parametrize(("counts", "kernels"), [((300, 20), 1), ((40_000, 300), 2)])
def test_a_ragged_batch_compiles_all_that_it_needs_at_once(monkeypatch, counts, kernels):
    """No compilation ends until all have begun, and the run asks for just those."""
    together, compiled, used = threading.Barrier(kernels), [], []

    def code_for(_, layout, *__):
        together.wait(30)
        compiled.append(layout)

    def run_from_host(family, restore, plan, *_):
        used.append(plan.layout)
        if len(used) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Family, "code_for", code_for)
    monkeypatch.setattr(Family, "at_hand", lambda _: compiled or used)
    monkeypatch.setattr(run, "run_from_host", run_from_host)
    t = [T[:20]] * counts[0] + [np.arange(60.0 if kernels == 1 else 2000)] * counts[1]
    with pytest.raises(KeyboardInterrupt):
        bassjax.fit(t, t, compute=bassjax.Compute(threads=2))
    assert len(set(used)) == kernels
    assert sorted(compiled) == sorted(used) * (kernels > 1)
