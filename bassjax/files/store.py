"""Saved fits: a zip of JSON and NumPy arrays, with no pickle. docs/saving.md has the format."""

import dataclasses
import json
import math
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import bassjax
from bassjax.batch.arrays import is_traced
from bassjax.batch.plan import Compute
from bassjax.batch.ragged import Ragged
from bassjax.batch.standardise import Rows
from bassjax.batch.times import TimeAxis
from bassjax.files.atomic import whole_file
from bassjax.files.limits import LARGEST_UNPACKED, InputError, check_packing
from bassjax.inference.diagnostics import Diagnostics
from bassjax.model.mixture import Mixture
from bassjax.model.spec import Priors, Spec
from bassjax.posterior.checks import Checks
from bassjax.posterior.fitting import Fitted, Pointwise
from bassjax.posterior.queries import Context, Group
from bassjax.posterior.result import Result

FORMAT = 1
_MANIFEST = "bassjax.json"
_PER_CURVE = ("edf", "log_evidence", "status")


def _arrays(group: Group) -> dict[str, Any]:
    fitted = group.fitted
    folders = {
        "data": group.rows,
        "points": fitted.points,
        "checks": fitted.checks,
        "diagnostics": fitted.diagnostics,
        "mixture": fitted.mixture,
    }
    arrays = {"number": group.number} | {name: getattr(fitted, name) for name in _PER_CURVE}
    for folder, record in folders.items():
        if record is not None:
            arrays |= {f"{folder}/{name}": x for name, x in record._asdict().items()}
    return {name: np.asarray(x) for name, x in arrays.items() if x is not None}


def _group(arrays: dict[str, np.ndarray]) -> Group:
    def record(kind: Any, folder: str, *optional: str) -> Any:
        paths = {name: f"{folder}/{name}" for name in kind._fields}
        return kind(
            *(arrays.get(p) if name in optional else arrays[p] for name, p in paths.items())
        )

    rows = record(Rows, "data", "weights")
    rows = Rows(*(None if x is None else np.broadcast_to(x, rows.y.shape) for x in rows))
    fitted = Fitted(
        points=record(Pointwise, "points", "weight"),
        **{name: arrays[name] for name in _PER_CURVE},
        checks=record(Checks, "checks"),
        diagnostics=record(Diagnostics, "diagnostics") if "diagnostics/rhat" in arrays else None,
        mixture=record(Mixture, "mixture", "field", "noise_field", "weight", "df"),
    )
    return Group(rows, fitted, arrays["number"])


def _unrepeated(x: np.ndarray) -> np.ndarray:
    return x[tuple(slice(1) if stride == 0 else slice(None) for stride in x.strides)]


def write_fit(result: Result, path: Path, times: dict[str, Any] | None = None) -> None:
    """`times` is how a file wrote its times, for the command to write them the same way."""
    context = result._context
    manifest = {
        "format": FORMAT,
        "written_by": bassjax.__version__,
        "spec": dataclasses.asdict(context.spec),
        "method": context.method,
        "chains": context.chains,
        "axis": dataclasses.asdict(context.axis),
        "groups": len(result._groups),
        "names": result.names,
        "times": times,
    }
    arrays = {} if result._ragged is None else {"lengths": result._ragged.lengths}
    for i, group in enumerate(result._groups):
        for name, x in _arrays(group).items():
            arrays[f"{i}/{name}"] = _unrepeated(x) if name in ("data/t", "data/weights") else x
        if result._ragged:
            arrays[f"{i}/members"] = result._ragged.members[i]
    with whole_file(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, indent=1))
        for name, x in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, x, allow_pickle=False)


def save(result: Result, path: str | os.PathLike[str], names: Sequence[Any] | None = None) -> None:
    """Write a result to one file, which appears whole or not at all. Every later release opens it.

    `names`, one per curve, come back as `result.names`.
    """
    if not isinstance(result, Result):
        raise TypeError(f"The order is save(result, path), but {type(result).__name__} came first.")
    if is_traced(result):
        raise TypeError("A result cannot be saved under jit, vmap or grad. Return it first.")
    if names is not None:
        if len(names) != math.prod(result.shape):
            raise ValueError(f"There are {len(names)} names for {math.prod(result.shape)} curves.")
        result = dataclasses.replace(result, _names=tuple(map(str, names)))
    write_fit(result, Path(path))


def _read(archive: zipfile.ZipFile, manifest: dict[str, Any]) -> Result:
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # the checksum is tested at the member's end
    numbers = range(manifest["groups"])
    groups = tuple(
        _group(
            {
                name.removeprefix(f"{i}/"): x
                for name, x in arrays.items()
                if name.startswith(f"{i}/")
            }
        )
        for i in numbers
    )
    ragged = None
    if "lengths" in arrays:
        ragged = Ragged(tuple(arrays[f"{i}/members"] for i in numbers), arrays["lengths"])
    spec = Spec(**manifest["spec"] | {"priors": Priors(**manifest["spec"]["priors"])})
    axis = TimeAxis(**manifest["axis"])
    context = Context(spec, manifest["method"], manifest["chains"], axis, Compute())
    return Result(
        groups, context, ragged, None if manifest["names"] is None else tuple(manifest["names"])
    )


def read_fit(path: Path) -> tuple[Result, dict[str, Any] | None]:
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            check_packing(path.stat().st_size, unpacked, LARGEST_UNPACKED)
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise InputError(
                    f"It is a saved fit of format {manifest['format']}, newer than the format "
                    f"{FORMAT} that bassjax {bassjax.__version__} reads. Upgrade bassjax."
                )
            return _read(archive, manifest), manifest["times"]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a saved fit ({error}). Restore it, or fit again."
        ) from None


def load(path: str | os.PathLike[str]) -> Result:
    """Open a fit that `save` or `bassjax fit --save` wrote. It holds NumPy arrays.

    Raises `ValueError` if the file is damaged or of a newer format.
    """
    return read_fit(Path(path))[0]
