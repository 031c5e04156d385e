"""Dask workers that share a card, and so must share its memory."""

import os
import socket
import sys
from functools import cache
from importlib.util import find_spec

from bassjax.backend.devices import share_card


def _place() -> tuple[str, str, int]:
    """The machine, the card that JAX would take there, and the process."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0")
    return socket.gethostname(), visible.split(",")[0].strip(), os.getpid()


@cache
def _count_neighbours() -> int:
    from distributed import get_client

    places = get_client().run(_place, on_error="ignore").values()
    return len({place[2] for place in [*places, _place()] if place[:2] == _place()[:2]})


def share_card_with_other_workers() -> None:
    """Call it before a task touches JAX. Only a worker with a plugin for a card does anything."""
    if (distributed := sys.modules.get("distributed")) and find_spec("jax_plugins"):
        try:
            distributed.get_worker()
        except ValueError:
            return
        share_card(_count_neighbours())
