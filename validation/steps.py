"""Count a computation's sequential steps from its jaxpr."""

from collections.abc import Callable, Iterator
from typing import Any

import jax


def _inner(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if hasattr(item, "eqns"):
                yield item


def _count(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, [_count(item) for item in _inner(equation)]
        if name == "while" or "callback" in name:
            raise ValueError(f"A {name} makes the device wait for the host.")
        if name == "scan":
            total += equation.params["length"] * max(inner[0], 1)
        elif name == "lane_scan":
            total += equation.params["loop"].length
        else:
            total += max(inner, default=0)
    return total


def sequential_steps(function: Callable[..., Any], *arguments: Any) -> int:
    """Iterations of innermost loops, with no credit for unrolling, and the longer branch of each
    `cond`. Raises on a data-dependent loop or a host callback."""
    return _count(jax.make_jaxpr(function)(*arguments))
