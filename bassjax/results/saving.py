"""Saved fits: a zip of JSON and NumPy arrays, with no pickle. docs/saving.md has the format."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import jax
import numpy as np

from bassjax.data.calendar import Calendar
from bassjax.data.ragged import Ragged
from bassjax.data.standardise import Rows
from bassjax.data.time_axis import TimeAxis
from bassjax.diagnostics.checks import Checks
from bassjax.inference.convergence import Diagnostics
from bassjax.model.core.mixture import Mixture
from bassjax.model.parts import Latent
from bassjax.model.shared_curves import SharedCurves
from bassjax.model.spec import SeasonSpec, Spec
from bassjax.options.declared import INPUTS
from bassjax.options.settings import Compute, Priors
from bassjax.posterior.fit import Fitted
from bassjax.posterior.moments import Pointwise
from bassjax.results.fits import Context, Fits, Group
from bassjax.results.result import Result, fits_of
from bassjax.support.arrays import is_traced
from bassjax.support.atomic import whole_file
from bassjax.support.limits import LARGEST_UNPACKED, InputError, check_packing
from bassjax.version import __version__

FORMAT = 5
_MANIFEST = "bassjax.json"
_PER_CURVE = ("edf", "log_evidence", "status")
_INPUTS = {x.place for x in INPUTS.values()} & set(Rows._fields)
_MAY_BE_SHARED = tuple(f"data/{name}" for name in ("t", *_INPUTS))
# Until format 4, these arrays of the mixture had other names.
_RENAMED = {
    "outer": "log_range",
    "wandering": "correlated_share",
    "memory_probability": "correlation_probability",
    "inflation": "variance_factor",
    "excess": "noise_floor_ratio",
}
Json = dict[str, Any]
Record = TypeVar("Record", Rows, Pointwise, Checks, Diagnostics, Mixture)


def _arrays(group: Group) -> dict[str, np.ndarray]:
    fitted = group.fitted
    folders: dict[str, Json] = {
        "data": group.rows._asdict() | {"covariates": None},
        "data/covariates": {str(k): x for k, x in enumerate(group.rows.covariates)},
        "points": fitted.points._asdict(),
        "checks": fitted.checks._asdict(),
        "diagnostics": fitted.diagnostics._asdict() if fitted.diagnostics else {},
        "mixture": fitted.mixture._asdict() | {"latent": None} | fitted.mixture.latent,
    }
    arrays = {"number": group.number} | {name: getattr(fitted, name) for name in _PER_CURVE}
    for folder, members in folders.items():
        arrays |= {f"{folder}/{name}": x for name, x in members.items()}
    return {name: np.asarray(x) for name, x in arrays.items() if x is not None}


def _inside(arrays: dict[str, np.ndarray], folder: str | int) -> dict[str, np.ndarray]:
    start = f"{folder}/"
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def _group(arrays: dict[str, np.ndarray]) -> Group:
    def record(kind: type[Record], folder: str, *optional: str) -> Record:
        members = _inside(arrays, folder)
        return kind._make(
            members.get(name) if name in optional else members[name] for name in kind._fields
        )

    rows, covariates = record(Rows, "data", *_INPUTS), _inside(arrays, "data/covariates")
    rows = rows._replace(covariates=tuple(covariates[str(k)] for k in range(len(covariates))))
    rows = jax.tree.map(lambda x: np.broadcast_to(x, arrays["data/y"].shape), rows)
    latent = {
        name: x for name, x in _inside(arrays, "mixture").items() if name not in Mixture._fields
    }
    fitted = Fitted(
        points=record(Pointwise, "points", "weight"),
        **{name: arrays[name] for name in _PER_CURVE},
        checks=record(Checks, "checks"),
        diagnostics=record(Diagnostics, "diagnostics") if "diagnostics/rhat" in arrays else None,
        mixture=record(Mixture, "mixture", "field", "latent", "noise_floor_ratio")._replace(
            latent=cast(Latent, latent)
        ),
    )
    return Group(rows, fitted, arrays["number"])


def _upgraded(arrays: dict[str, np.ndarray], manifest: Json) -> tuple[dict[str, np.ndarray], Json]:
    """The arrays and the spec in today's format. Nothing else knows of the earlier ones."""
    spec = dict(manifest["spec"])
    if manifest["format"] == 1:
        spec = {name: spec[name] for name in ("model", "mesh", "knots", "priors")} | {
            "errors": "gaussian" if spec["df"] is None else "student",
            "df": None if spec["infer_df"] else spec["df"],
            "noise": "varying" if spec["varying_noise"] else "constant",
            "has_yerr": spec["known_noise"],
            "revision": 1,
        }
    if manifest["format"] <= 4:
        # A season that is not described had the usual harmonics, and no drift.
        spec = {"seasons": [()] if spec.get("repeats") == "season" else [], "covariates": []} | spec
        spec["spacing_prior"] = spec.pop("revision") > 1
        paths = ((name.rpartition("mixture/"), x) for name, x in arrays.items())
        arrays = {folder + at + _RENAMED.get(name, name): x for (folder, at, name), x in paths}
        for i in range(manifest["groups"] if spec["noise"] == "correlated" else 0):
            arrays[f"{i}/mixture/unpenalised_probability"] = arrays[f"{i}/mixture/probability"]
    return arrays, spec


def _spec(saved: Json) -> Spec:
    parts: Json = {
        "priors": Priors(**saved["priors"]),
        "seasons": tuple(SeasonSpec(*x) for x in saved["seasons"]),
        "covariates": tuple(saved["covariates"]),
        "levels": tuple((name, tuple(own)) for name, own in saved.get("levels", ())),
    }
    if calendar := saved.get("calendar"):
        parts["calendar"] = Calendar(calendar["epoch"], tuple(map(tuple, calendar["utc_offsets"])))
    return Spec(**saved | parts)


def _unrepeated(x: np.ndarray) -> np.ndarray:
    return x[tuple(slice(1) if stride == 0 else slice(None) for stride in x.strides)]


def write_fit(fits: Fits, path: Path, times: Json | None = None) -> None:
    """`times` is how a file wrote its times, for the command to write them the same way."""
    context = fits.context
    spec = dataclasses.asdict(context.spec)
    population, _ = spec.pop("population") or {}, spec.pop("part")
    manifest = {
        "format": FORMAT,
        "written_by": __version__,
        "spec": spec,
        "method": context.method,
        "chains": context.chains,
        "axis": dataclasses.asdict(context.axis),
        "groups": len(fits.groups),
        "names": fits.names,
        "labels": dict(fits.labels),
        "times": times,
        "axis_labels": context.axis_labels,
        "reading": context.reading,
        "asked": context.asked,
    }
    arrays = {} if fits.ragged is None else {"lengths": fits.ragged.lengths}
    arrays |= {f"population/{name}": np.asarray(x) for name, x in population.items()}
    for i, group in enumerate(fits.groups):
        for name, x in _arrays(group).items():
            arrays[f"{i}/{name}"] = _unrepeated(x) if name.startswith(_MAY_BE_SHARED) else x
        if fits.ragged:
            arrays[f"{i}/members"] = fits.ragged.members[i]
    with whole_file(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, indent=1))
        for name, x in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, x, allow_pickle=False)


def save(
    result: Result, path: str | os.PathLike[str], names: Sequence[object] | None = None
) -> None:
    """Write a result to one file, which appears whole or not at all. Every later release opens it.

    `names`, one per curve, come back as `result.names`.

    >>> import bassjax, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(bassjax.fit([0, 1, 2, 3], [[1, 3, 5, 7]]), f"{folder}/fit.bassjax", names=["A1"])
    ...     load(f"{folder}/fit.bassjax").names
    ['A1']
    """
    if not isinstance(result, Result):
        raise TypeError(f"The order is save(result, path), but {type(result).__name__} came first.")
    if is_traced(result):
        raise TypeError("A result cannot be saved under jit, vmap or grad. Return it first.")
    fits = fits_of(result)
    write_fit(fits if names is None else fits.named(names), Path(path))


def _arrays_in(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """Opening a member checks its name, and reaching its end checks its content."""
    arrays = {}
    for member in archive.infolist():
        with archive.open(member) as content:
            if member.filename.endswith(".npy"):
                arrays[member.filename[:-4]] = np.lib.format.read_array(content, allow_pickle=False)
            while content.read(1 << 24):
                pass
    return arrays


def _read(arrays: dict[str, np.ndarray], manifest: Json) -> Fits:
    (arrays, saved), numbers = _upgraded(arrays, manifest), range(manifest["groups"])
    groups = tuple(_group(_inside(arrays, i)) for i in numbers)
    ragged = None
    if "lengths" in arrays:
        ragged = Ragged(tuple(arrays[f"{i}/members"] for i in numbers), arrays["lengths"])
    spec = _spec(saved)
    if spec.share:
        members: Json = {
            k: x if x.ndim else x.item() for k, x in _inside(arrays, "population").items()
        }
        spec = dataclasses.replace(spec, population=SharedCurves(**members))
    axis = TimeAxis(**manifest["axis"])
    labels = tuple(manifest.get("axis_labels", "ty"))
    context = Context(
        spec, manifest["method"], manifest["chains"], axis, Compute(), ragged is not None, labels
    )
    context = dataclasses.replace(context, asked=tuple(manifest.get("asked", spec.noise_model)))
    names = None if manifest["names"] is None else tuple(manifest["names"])
    of_curves = tuple((name, tuple(x)) for name, x in manifest.get("labels", {}).items())
    fits = Fits(groups, context, ragged, names).with_labels(of_curves)
    return fits.with_reading(manifest.get("reading", ()))


def _check_directory(archive: zipfile.ZipFile, file: IO[bytes]) -> None:
    """The zip's directory has no checksum, and a slip in it can hide a member. So it must list as
    many as the zip's last record counts."""
    file.seek(-12, os.SEEK_END)
    counted = int.from_bytes(file.read(2), "little")
    if counted != min(len(archive.infolist()), 0xFFFF):
        raise zipfile.BadZipFile("its directory is incomplete")


def is_saved_fit(path: Path) -> bool:
    """Even if it is damaged further on."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return (start := file.read(64)).startswith(b"PK") and _MANIFEST.encode() in start


def read_fit(path: Path) -> tuple[Fits, Json | None]:
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            unpacked = sum(member.file_size for member in archive.infolist())
            check_packing(path.stat().st_size, unpacked, LARGEST_UNPACKED)
            _check_directory(archive, file)
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise InputError(
                    f"It is a saved fit of format {manifest['format']}, newer than the format "
                    f"{FORMAT} that bassjax {__version__} reads. Upgrade bassjax."
                )
            return _read(_arrays_in(archive), manifest), manifest["times"]
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # a damaged zip fails in many ways, some of them as OSError
            raise InputError(
                f"{path} is truncated, damaged or not a saved fit ({error}). Restore it, or fit "
                "again."
            ) from None


def load(path: str | os.PathLike[str]) -> Result:
    """Open a fit that `save` or `bassjax fit --save` wrote. It holds NumPy arrays.

    Raises `ValueError` if the file is damaged or of a newer format.
    """
    return Result(read_fit(Path(path))[0])
