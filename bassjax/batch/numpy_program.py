"""A traced function as a list of NumPy calls.

XLA takes seconds to compile a fit that NumPy can step through in a third of one. So a small job
runs this way, from the same trace, until compiling would pay.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters import partial_eval

from bassjax.batch.numpy_rules import rule_for

READABLE_JAX = (0, 10) <= jax.__version_info__[:2] <= (0, 12)  # whose traces are known here
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_IDENTITIES = ("together", "stop_gradient")
Step = tuple[Callable[..., Any], Sequence[int], int]  # a function, its operands' places, its own


class _Steps(NamedTuple):
    """Values have places in one list, which starts with the arguments and then the constants."""

    rest: list[np.ndarray | None]
    steps: list[tuple[Callable[..., Any], Callable[[list[Any]], Any], int]]
    results: list[int]

    def __call__(self, *arguments: Any) -> list[Any]:
        values = [*arguments, *self.rest]
        for function, operands, place in self.steps:
            values[place] = function(*operands(values))
        return [values[place] for place in self.results]


def _scan(body: _Steps, fixed: int, carried: int, length: int, way: int, *given: Any) -> list[Any]:
    constants, carry, rows = given[:fixed], list(given[fixed : fixed + carried]), []
    for _, *row in zip(range(length), *(x[::way] for x in given[fixed + carried :]), strict=True):
        found = body(*constants, *carry, *row)
        carry = found[:carried]
        rows.append(found[carried:])
    return [*carry, *map(np.array, zip(*rows[::way], strict=True))]


def _switch(branches: list[_Steps], which: np.ndarray, *given: Any) -> list[Any]:
    return branches[int(which)](*given)


def _picker(places: Sequence[int]) -> Callable[[list[Any]], Any]:
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class _Translation:
    def __init__(self, arguments: int) -> None:
        self._arguments, self._constants = arguments, dict[int, np.ndarray]()
        self._steps: list[Step] = []
        self._known: dict[Hashable, int] = {}  # so that nothing is computed twice

    def _place(self, key: Hashable) -> int:
        return self._known.setdefault(key, self._arguments + len(self._known))

    def _constant(self, value: np.ndarray) -> int:
        place = self._place((value.dtype, value.shape, value.tobytes()))
        self._constants[place] = value
        return place

    def _step(self, name: Hashable, function: Callable[..., Any], operands: list[int]) -> int:
        if (key := (name, *operands)) not in self._known:
            self._steps.append((function, operands, self._place(key)))
        return self._known[key]

    def _equation(self, equation: Any, operands: list[int]) -> list[int]:
        name, given = equation.primitive.name, equation.params
        shapes = [x.aval for x in equation.invars]
        if name in _IDENTITIES:
            return operands
        if name in _CALLS:
            return self.inline(given[_CALLS[name]], operands)
        rule: partial[Any]
        if name == "scan":
            body, old = given["jaxpr"], "num_carry" in given
            sizes = (
                map(given.get, ("num_consts", "num_carry"))
                if old
                else map(len, given["ft_in"].unpack())
            )
            fixed, carried, *_ = sizes
            if not carried:  # a map: NumPy's cost is in its calls, so all rows go at once
                one = partial(jax.core.eval_jaxpr, body.jaxpr, body.consts)
                every = jax.vmap(one, [None] * fixed + [0] * (len(shapes) - fixed))
                return self.inline(jax.make_jaxpr(every)(*shapes), operands)
            way = -1 if given["reverse"] else 1
            rule = partial(_scan, _translated(body), fixed, carried, given["length"], way)
        elif name == "cond":
            rule = partial(_switch, list(map(_translated, given["branches"])))
        else:
            rule = rule_for(name, shapes, given)
        key = object() if name in ("scan", "cond") else (name, *rule.keywords.items())
        place = self._step(key, rule if rule.args or rule.keywords else rule.func, operands)
        if not equation.primitive.multiple_results:
            return [place]
        return [self._step(i, itemgetter(i), [place]) for i in range(len(equation.outvars))]

    def inline(self, traced: Any, operands: Sequence[int]) -> list[int]:
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        places = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            places[variable] = self._constant(np.asarray(value))

        def place_of(x: Any) -> int:
            return (
                self._constant(np.asarray(x.val, x.aval.dtype)) if hasattr(x, "val") else places[x]
            )

        for equation in jaxpr.eqns:
            found = self._equation(equation, list(map(place_of, equation.invars)))
            places.update(zip(equation.outvars, found, strict=True))
        return list(map(place_of, jaxpr.outvars))

    def finished(self, results: list[int]) -> _Steps:
        """A value's place is reused after its last reading, so that arrays stay in the cache."""
        last = {place: i for i, step in enumerate(self._steps) for place in step[1]}
        kept = {*range(self._arguments), *self._constants, *results}
        moved, free, steps = dict[int, int](), list[int](), []
        for i, (function, operands, place) in enumerate(self._steps):
            read = [moved.get(x, x) for x in operands]
            free += {moved[x] for x in operands if last[x] == i and x not in kept}
            moved[place] = free.pop() if free else place
            steps.append((function, _picker(read), moved[place]))
        rest = [self._constants.get(self._arguments + i) for i in range(len(self._known))]
        return _Steps(rest, steps, [moved.get(x, x) for x in results])


def _translated(traced: Any) -> _Steps:
    count = len(traced.in_avals)
    translation = _Translation(count)
    return translation.finished(translation.inline(traced, range(count)))


@dataclass(frozen=True)
class Program:
    """It is called as the function was, and can be pickled."""

    steps: _Steps
    structure: Any  # of the results

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            found = self.steps(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, found)


def in_numpy(function: Callable[..., Any], *arguments: Any) -> Program:
    """Raises `NotImplementedError` if the function uses an operation that has no rule."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    needed, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)
    return Program(_translated(type(traced)(needed, traced.consts)), jax.tree.structure(shapes))
