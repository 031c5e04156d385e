"""Say which value gave a curve the status `IMPOSSIBLE`, and where it lies."""

from collections.abc import Callable

import numpy as np

from bassjax.batch.inputs import impossible_points
from bassjax.options.advice import Wording
from bassjax.results.fits import Fits
from bassjax.status import Status


def impossible_messages(
    fits: Fits, wording: Wording, written: Callable[[float], str] | None = None
) -> dict[int, str]:
    """By each such curve's place in the flattened batch. `written` words a t."""
    messages, context = {}, fits.context
    for i, group in enumerate(fits.groups):
        if Status.IMPOSSIBLE in np.asarray(group.fitted.status):
            for point in impossible_points(group.rows, context.spec):
                place = int(fits.ragged.members[i][point.curve]) if fits.ragged else point.curve
                messages[place] = point.advice((written or context.axis.written)(point.t)).worded(
                    wording
                )
    return dict(sorted(messages.items()))
