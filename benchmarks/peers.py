"""Other smoothers, each returning its fits and its seconds per curve on one core."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.common import ONE_THREAD, pinned
from validation.references import scipy_spline

Peer = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]
R_PEERS = {
    "mgcv gam GCV": "gam_gcv",
    "mgcv gam REML": "gam_reml",
    "mgcv bam discrete": "bam",
    "R smooth.spline": "smooth_spline",
}
SCIPY = "SciPy make_smoothing_spline"


@cache
def has_r(package: str = "mgcv") -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        return True
    print(f"\nR with {package} is missing, so it is left out. See docs/benchmarks.md.")
    return False


def in_r(
    method: str, t: np.ndarray, y: np.ndarray, *more: object, script: str = "peers.R"
) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        given, fitted = Path(folder, "in.csv"), Path(folder, "out.csv")
        np.savetxt(given, np.column_stack([t, y.T]), delimiter=",")
        done = subprocess.run(
            [
                *pinned(1),
                "Rscript",
                Path(__file__).with_name(script),
                method,
                *map(str, more),
                given,
                fitted,
            ],
            capture_output=True,
            text=True,
            check=True,
            env=os.environ | ONE_THREAD,
        )
        return np.loadtxt(fitted, delimiter=",", ndmin=2).T, float(done.stdout.split()[-1])


def _whittaker(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    from whittaker_eilers import WhittakerSmoother

    search = WhittakerSmoother(1.0, 2, len(y)).smooth_optimal(
        y.tolist(), break_serial_correlation=False
    )
    return np.array(search.get_optimal().get_smoothed())


def _in_python(
    fit: Callable[..., np.ndarray], t: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, float]:
    fit(t, y[0])
    start = time.perf_counter()
    return np.array([fit(t, curve) for curve in y]), (time.perf_counter() - start) / len(y)


@cache
def available() -> dict[str, Peer]:
    peers: dict[str, Peer] = {
        name: partial(in_r, method) for name, method in R_PEERS.items() if has_r()
    }
    peers[SCIPY] = partial(_in_python, scipy_spline)
    if importlib.util.find_spec("whittaker_eilers"):
        peers["whittaker-eilers"] = partial(_in_python, _whittaker)
    return peers
