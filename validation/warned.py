"""Which curves of a batch would get a warning if each were fitted in a call of its own."""

import numpy as np

import bassjax
from bassjax.diagnostics.faults import diagnose, diagnostics_of
from bassjax.results.result import fits_of


def warned_alone(result: bassjax.Result, fault: str | None = None) -> np.ndarray:
    """For this fault, or for any."""
    fits = fits_of(result)
    diagnostics = diagnostics_of(fits)
    each = (
        diagnose({name: x[i : i + 1] for name, x in diagnostics.items()}, fits.context.spec)
        for i in range(len(diagnostics["code"]))
    )
    return np.array([found[fault][0] if fault else np.any([*found.values()]) for found in each])
