import contextlib
import json
import re
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.results.result import fits_of
from bassjax.support.limits import InputError
from tests.helpers import fit, noisy_curve

T, Y = noisy_curve(20)
KEPT = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("t", "y"), [(T, Y), (T, [[Y, -Y]]), ([T, T[:9]], [Y, Y[:9]])], ids=["one", "batch", "ragged"]
)
def test_a_saved_fit_gives_the_same_answers(tmp_path, t, y):
    result = fit(t, y, compute=None)  # as a loaded fit has
    bassjax.save(result, tmp_path / "fit", names=range(int(np.prod(result.shape))))
    loaded = bassjax.load(tmp_path / "fit")
    assert loaded.names[0] == "0"

    def answers(x):
        return x.t, x.mean, x.checks, x.band(), x.predict([0.1, 2]).sd, x.sample(5, 512)

    jax.tree.map(assert_array_equal, answers(loaded), answers(result))


def test_format_1_opens_for_good():
    """Never write this file or its answers again: they stand for what users have stored."""
    result, answers = (
        bassjax.load(KEPT / "format-1.bassjax"),
        json.loads((KEPT / "format-1.json").read_text()),
    )
    assert result.names == ["first", "second", "empty"]
    assert result.status.tolist() == [0, 0, 1]
    prediction = result[:2].predict(np.array(answers["t"], "datetime64[D]"))
    assert_allclose(
        [prediction.mean, prediction.sd, prediction.noise_sd], answers["predicted"], rtol=1e-8
    )
    assert_allclose(result[0].predict().mean, result.mean[0], atol=1e-9)
    assert_allclose(np.nan_to_num(result.weight[0], nan=-1), answers["weight"])


@pytest.mark.parametrize("name", ["format-1-uneven", "format-2"])
def test_uneven_fits_of_each_format_keep_their_answers_when_saved_again(tmp_path, name):
    """The formats differ in their priors for spacing. Never write these files again."""
    answers = json.loads((KEPT / f"{name}.json").read_text())
    bassjax.save(bassjax.load(KEPT / f"{name}.bassjax"), tmp_path / "again")
    for path in (KEPT / f"{name}.bassjax", tmp_path / "again"):
        result = bassjax.load(path)
        prediction = result.predict(answers["t"])
        assert_allclose([prediction.mean, prediction.sd], answers["predicted"], rtol=1e-8)
        assert_allclose(result.hyperparameters()["spread"].mean, answers["spread"])


@pytest.mark.parametrize("path", sorted(KEPT.glob("*.bassjax")), ids=lambda path: path.stem)
def test_an_old_fit_is_saved_whole_under_todays_names(path, tmp_path):
    bassjax.save(old := bassjax.load(path), tmp_path / "again")
    assert contents(bassjax.load(tmp_path / "again")) == contents(old)
    with zipfile.ZipFile(tmp_path / "again") as archive:
        written = " ".join([*archive.namelist(), archive.read("bassjax.json").decode()])
    assert not re.search("outer|wandering|memory_|inflation|/excess|revision", written)


def test_damaged_and_newer_files_are_refused_by_name(tmp_path):
    whole, path = (KEPT / "format-1.bassjax").read_bytes(), tmp_path / "mine.bassjax"
    with zipfile.ZipFile(KEPT / "format-1.bassjax") as archive:
        inside = archive.getinfo("0/points/mean.npy").header_offset + 300
    for damaged in (
        whole[:-30],
        whole[: len(whole) // 2],
        b"",
        whole[:inside] + b"\x55" + whole[inside + 1 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"mine\.bassjax is truncated"):
            bassjax.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("bassjax.json", '{"format": 99}')
    with pytest.raises(ValueError, match=r"mine\.bassjax.*format 99, newer"):
        bassjax.load(path)


def contents(result):
    fits = fits_of(result)
    leaves, structure = jax.tree.flatten(fits.groups)
    return fits.context, fits.names, structure, [(x.dtype, x.shape, x.tobytes()) for x in leaves]


def misloaded_bits(whole, places, path):
    """Any error but the one for a damaged file goes to the caller."""
    path.write_bytes(whole)
    expected, found = contents(bassjax.load(path)), []
    for place in places:
        changed = bytearray(whole)
        changed[place // 8] ^= 1 << place % 8
        path.write_bytes(changed)
        with contextlib.suppress(InputError):
            found += [place] * (contents(bassjax.load(path)) != expected)
    return found


@pytest.mark.parametrize("step", [41, pytest.param(3, marks=pytest.mark.exhaustive)])
def test_no_changed_bit_in_the_directory_loads_as_another_fit(tmp_path, step):
    whole = (KEPT / "format-1.bassjax").read_bytes()
    places = range(8 * whole.index(b"PK\x01\x02"), 8 * len(whole), step)
    assert misloaded_bits(whole, places, tmp_path / "fit") == []


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    result, path = bassjax.load(KEPT / "format-1.bassjax"), tmp_path / "fit"
    path.write_text("old")

    def fail(*_, **__):
        raise OSError("full")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="full"):
        bassjax.save(result, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_labels_of_format_4_open_for_good():
    """Never write this file again."""
    labels = bassjax.load(KEPT / "format-4-labels.bassjax").labels
    assert labels["strain"].tolist() == ["wt", None]
    assert labels["dose"].tolist() == [0.5, 10]
