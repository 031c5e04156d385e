"""A traced function as a list of NumPy calls.

XLA takes many seconds to compile a fit that NumPy can step through in a fraction of one. So a small
job runs this way, from the same trace. An operation that has no rule is given to JAX by itself.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jax.interpreters import partial_eval

from bassjax.backend import jax_version
from bassjax.backend.numpy.rules import rule_for
from bassjax.support.process import require_threads, without_collection

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_vmap_call": "call"}
_CALLS |= dict.fromkeys(("custom_jvp_call", "custom_vjp_call", "closed_call"), "call_jaxpr")
_IDENTITIES = ("fuse", "stop_gradient", "copy", "optimization_barrier")
_LARGEST_VECTORISED = 1 << 22  # elements of an array
_FEW = 3  # rows, which are sooner run in turn than traced again
Step = tuple[Callable[..., Any], Sequence[int], int]  # a function, its operands' places, its own


class _Steps:
    """Calls in order, on values that have numbered places. The arguments' come first."""

    def __init__(
        self, arguments: int, constants: dict[int, Any], steps: list[Step], results: list[int]
    ) -> None:
        self._parts = arguments, constants, steps, results

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return _Steps, self._parts

    @cached_property
    def run(self) -> Callable[..., list[Any]]:
        """Written out as a Python function, the calls take a third less time than in a loop."""
        arguments, constants, steps, results = self._parts

        def listed(places: Iterable[int]) -> str:
            return ", ".join(f"v{place}" for place in places)

        names = {f"v{place}": value for place, value in constants.items()}
        lines = [f"def run({listed(range(arguments))}):"]
        for i, (function, operands, place) in enumerate(steps):
            names[f"f{i}"] = function
            lines.append(f" v{place} = f{i}({listed(operands)})")
        exec("\n".join([*lines, f" return [{listed(results)}]"]), names)
        return names["run"]


def _scan(body: _Steps, fixed: int, carried: int, length: int, way: int, *given: Any) -> list[Any]:
    constants, carry, rows = given[:fixed], list(given[fixed : fixed + carried]), []
    for _, *row in zip(range(length), *(x[::way] for x in given[fixed + carried :]), strict=True):
        results = body.run(*constants, *carry, *row)
        carry = results[:carried]
        rows.append(results[carried:])
    return [*carry, *map(np.array, zip(*rows[::way], strict=True))]


def _while(test: _Steps, body: _Steps, for_test: int, for_body: int, *given: Any) -> list[Any]:
    carry = list(given[for_test + for_body :])
    # Under `vmap` the test has a value for each lane, and those that have ended keep their state.
    while np.any(going := test.run(*given[:for_test], *carry)[0]):
        stepped = body.run(*given[for_test : for_test + for_body], *carry)
        carry = [np.where(going.T, x.T, old.T).T for x, old in zip(stepped, carry, strict=True)]
    return carry


def _by_jax(equation: Any) -> Callable[..., Any]:
    """It cannot be pickled, so a program that has such a step is traced again in each process."""
    compiled = jax.jit(partial(equation.primitive.bind, **equation.params))

    def run(*operands: Any) -> Any:
        require_threads("JAX")
        return jax.tree.map(np.asarray, compiled(*operands))

    return run


def _largest_array(traced: Any) -> int:
    equations = getattr(traced, "jaxpr", traced).eqns
    inner = (x for equation in equations for x in equation.params.values() if hasattr(x, "eqns"))
    sizes = (x.aval.size for equation in equations for x in equation.outvars)
    return max([1, *sizes, *map(_largest_array, inner)])


def _switch(branches: list[_Steps], which: np.ndarray, *given: Any) -> list[Any]:
    return branches[int(which)].run(*given)


class _Translation:
    def __init__(self, arguments: int) -> None:
        self._arguments, self._constants = arguments, dict[int, Any]()
        self._steps: list[Step] = []
        self._known: dict[Hashable, int] = {}  # so that nothing is computed twice

    def _place(self, key: Hashable) -> int:
        return self._known.setdefault(key, self._arguments + len(self._known))

    def _constant(self, value: Any) -> int:
        place = self._place((np.isscalar(value), value.dtype, value.shape, value.tobytes()))
        self._constants[place] = value
        return place

    def _step(self, name: Hashable, function: Callable[..., Any], operands: list[int]) -> int:
        if (key := (name, *operands)) not in self._known:
            self._steps.append((function, operands, self._place(key)))
        return self._known[key]

    def _loop(self, equation: Any, operands: list[int]) -> list[int]:
        given, shapes = equation.params, [x.aval for x in equation.invars]
        body, length = given["jaxpr"], given["length"]
        if "num_carry" in given:  # until JAX 0.10
            fixed, carried = given["num_consts"], given["num_carry"]
        else:
            fixed, carried, *_ = map(len, given["ft_in"].unpack())
        if not carried and length > _FEW and length * _largest_array(body) <= _LARGEST_VECTORISED:
            # A map: NumPy's cost is in its calls, so all rows go at once.
            one = partial(jax.core.eval_jaxpr, body.jaxpr, body.consts)
            every = jax.vmap(one, [None] * fixed + [0] * (len(shapes) - fixed), axis_size=length)
            return self.inline(jax.make_jaxpr(every)(*shapes), operands)
        way = -1 if given["reverse"] else 1
        rule = partial(_scan, _translated(body), fixed, carried, length, way)
        return self._results(equation, object(), rule, operands)

    def _results(
        self, equation: Any, key: Hashable, rule: Callable[..., Any], operands: list[int]
    ) -> list[int]:
        place = self._step(key, rule, operands)
        if not equation.primitive.multiple_results:
            return [place]
        return [self._step(i, itemgetter(i), [place]) for i in range(len(equation.outvars))]

    def _equation(self, equation: Any, operands: list[int]) -> list[int]:
        name, given = equation.primitive.name, equation.params
        rule: Callable[..., Any]
        if name in _IDENTITIES:
            return operands
        if name == "platform_index":
            branches = [names is None or "cpu" in names for names in given["platforms"]]
            return [self._constant(np.int32(branches.index(True)))]
        if name == "scan":
            return self._loop(equation, operands)
        if name == "cond" and operands[0] in self._constants:
            return self.inline(given["branches"][int(self._constants[operands[0]])], operands[1:])
        if name == "cond":
            rule = partial(_switch, list(map(_translated, given["branches"])))
        elif name in _CALLS:
            return self.inline(given[_CALLS[name]], operands)
        elif name == "while":
            test, body = (_translated(given[x]) for x in ("cond_jaxpr", "body_jaxpr"))
            rule = partial(_while, test, body, given["cond_nconsts"], given["body_nconsts"])
        elif known := rule_for(name, [x.aval for x in equation.invars], given):
            rule = known if known.args or known.keywords else known.func
            return self._results(equation, (name, *known.keywords.items()), rule, operands)
        else:
            rule = _by_jax(equation)
        return self._results(equation, object(), rule, operands)

    def inline(self, traced: Any, operands: Sequence[int]) -> list[int]:
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        places = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            places[variable] = self._constant(np.asarray(value))

        def place_of(x: Any, for_scalar: bool = False) -> int:
            if not hasattr(x, "val"):
                return places[x]
            # NumPy is fastest on two scalars, or on two arrays.
            value = np.asarray(x.val, x.aval.dtype)
            return self._constant(value[()] if for_scalar else value)

        for equation in jaxpr.eqns:
            for_scalar = not any(x.aval.shape for x in equation.outvars)
            results = self._equation(equation, [place_of(x, for_scalar) for x in equation.invars])
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(place_of, jaxpr.outvars))

    def finished(self, results: list[int]) -> _Steps:
        """A value's place is reused after its last reading, so that arrays stay in the cache."""
        last = {place: i for i, step in enumerate(self._steps) for place in step[1]}
        kept = {*range(self._arguments), *self._constants, *results}
        moved, free, steps = dict[int, int](), list[int](), list[Step]()
        for i, (function, operands, place) in enumerate(self._steps):
            read = [moved.get(x, x) for x in operands]
            free += {moved[x] for x in operands if last[x] == i and x not in kept}
            moved[place] = free.pop() if free else place
            steps.append((function, read, moved[place]))
        return _Steps(self._arguments, self._constants, steps, [moved.get(x, x) for x in results])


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
            results = self.steps.run(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, results)


@without_collection()
def interpret(function: Callable[..., Any], *arguments: Any) -> Program:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    needed, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)
    return Program(_translated(type(traced)(needed, traced.consts)), jax.tree.structure(shapes))


Output = TypeVar("Output")
_LONGEST_INTERPRETED = 600


@lru_cache(maxsize=8)
def _code(function: Callable[..., Any], shapes: tuple[tuple[int, ...], ...]) -> Callable[..., Any]:
    if jax_version.TESTED and shapes[0][0] <= _LONGEST_INTERPRETED:
        return interpret(function, *map(np.zeros, shapes))
    require_threads("JAX")
    return jax.jit(lambda *arrays: function(*arrays))


def small_call(function: Callable[..., Output], *arrays: np.ndarray) -> Output:
    """Call it in float64, apart from any trace that the caller is in."""
    with jax.core.eval_context(), jax.enable_x64(True):
        return jax.tree.map(np.asarray, _code(function, tuple(x.shape for x in arrays))(*arrays))
