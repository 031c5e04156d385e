"""Formats that are not read, told by their content so that the refusal can name them."""

import re
import zipfile
from pathlib import Path

from bassjax.support.limits import InputError

_ARRAYS = "Load it in Python, and pass the arrays to bassjax.fit"
_STARTS = {
    b"\x93NUMPY": ("a NumPy .npy file", _ARRAYS),
    b"\x89HDF": ("an HDF5 or netCDF file", "Open it with xarray, and use bassjax.fit_xarray"),
    b"CDF\x01": ("a netCDF file", "Open it with xarray, and use bassjax.fit_xarray"),
    b"CDF\x02": ("a netCDF file", "Open it with xarray, and use bassjax.fit_xarray"),
    b"SIMPLE  =": ("a FITS file", _ARRAYS),
    b"MATLAB ": ("a MATLAB file", _ARRAYS),
    b"ARROW1": ("an Arrow file", "Save it as Parquet"),
    b"\x89PNG": ("a picture", "Export the table as CSV"),
    b"%PDF": ("a PDF document", "Export the table as CSV"),
}
_JCAMP = re.compile(r"##(JCAMP-?DX|XYDATA|XYPOINTS|PEAK ?TABLE|DATA ?TABLE) ?=", re.IGNORECASE)
_MARKUP = {
    re.compile(r"<(\?xml|!doctype|html|table)", re.IGNORECASE): "XML or HTML",
    re.compile(r'[\[{]\s*[\[{]|\{\s*"|\[\s*[-\d][^\]]*,'): "JSON",
}


def _refuse(name: str, remedy: str) -> InputError:
    return InputError(f"This is {name}, which bassjax does not read as a table. {remedy}.")


def refuse_other_bytes(path: Path, start: bytes) -> None:
    for mark, (name, remedy) in _STARTS.items():
        if start.startswith(mark):
            raise _refuse(name, remedy)
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "bassjax.json" in names:
            raise _refuse("a saved fit", "Open it with `bassjax predict` or bassjax.load")
        if names and all(name.endswith(".npy") for name in names):
            raise _refuse("a NumPy .npz file", _ARRAYS)
        if not {"[Content_Types].xml", "mimetype"} & set(names):
            raise _refuse("a zip archive", "Unpack it, and name the folder")


def refuse_other_text(lines: list[str]) -> None:
    # Instruments pad text with NULs, but not with other control codes.
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", "".join(lines[:50]))) > 2:
        raise InputError("This is not text, Excel or Parquet. Export it as CSV.")
    if any(map(_JCAMP.match, lines)):
        raise _refuse("JCAMP-DX", "Export it as CSV, or load it with a package such as jcamp")
    start = "".join(line[:200].strip() for line in lines[:3])
    for pattern, name in _MARKUP.items():
        if pattern.match(start):
            raise _refuse(name, "Export the table as CSV")
