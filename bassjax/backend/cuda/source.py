"""The CUDA C of a loop: each thread takes one lane from the first row to the last."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.core import ShapedArray

from bassjax.backend.loops.lane_loop import LaneLoop

THREADS = 64  # Small blocks spread a batch over all of a card's processors.
_PREFETCHED_WORDS, _MOST_PREFETCHED_ROWS = 48, 4

_TYPES = {"float32": "float", "float64": "double", "bool": "bool"}
_TYPES |= {"int32": "int", "int64": "long long", "uint32": "unsigned"}
_BITCASTS = {
    ("float32", "int32"): "__float_as_int",
    ("int32", "float32"): "__int_as_float",
    ("float64", "int64"): "__double_as_longlong",
    ("int64", "float64"): "__longlong_as_double",
}
_INFIX = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|"}
_INFIX |= {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_FUNCTIONS = ("sqrt", "rsqrt", "exp", "log", "log1p", "expm1", "floor")
# Each result is declared with its own type, so a conversion is an assignment.
OPERATIONS = {
    **{name: f"{{0}} {symbol} {{1}}" for name, symbol in _INFIX.items()},
    **{name: f"{name}({{0}})" for name in _FUNCTIONS},
    **dict.fromkeys(("convert_element_type", "stop_gradient", "copy"), "{0}"),
    "neg": "-{0}",
    "abs": "{0} <= 0 ? 0 - {0} : {0}",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "square": "{0} * {0}",
    "is_finite": "isfinite({0})",
    # Unlike C's, XLA's maximum and minimum pass a NaN on, and its shifts take any count.
    "max": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "min": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "shift_left": "{1} < 0 || {1} >= {bits} ? 0 : (unsigned long long){0} << {1}",
    "shift_right_arithmetic": "{0} >> ({1} < 0 || {1} >= {bits} ? {bits} - 1 : {1})",
}


def _literal(value: object, dtype: np.dtype) -> str:
    """A float is written as its bits, which is exact, and serves infinities too."""
    number = np.asarray(value, dtype)
    if dtype.kind != "f":
        return f"(({_TYPES[dtype.name]}){int(number) % 2**64}ULL)"
    whole = np.dtype(f"int{8 * dtype.itemsize}")
    return f"{_BITCASTS[whole.name, dtype.name]}({_literal(number.view(whole), whole)})"


def _expression(equation: Any, given: list[str]) -> str:
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if name == "select_n":
        cases = (f"{given[0]} == {k} ? {x} : " for k, x in enumerate(given[1:-1]))
        return "".join(cases) + given[-1]
    if name == "not":
        return f"!{given[0]}" if dtype.kind == "b" else f"~{given[0]}"
    if name == "integer_pow":
        power = equation.params["y"]
        product = " * ".join(given * abs(power)) or "1"
        return f"1 / ({product})" if power < 0 else product
    if name == "bitcast_convert_type":
        return f"{_BITCASTS[equation.invars[0].aval.dtype.name, dtype.name]}({given[0]})"
    if name not in OPERATIONS:
        raise NotImplementedError(f"the operation {name} has no form in CUDA C")
    return OPERATIONS[name].format(*given, bits=8 * dtype.itemsize)


def _statements(jaxpr: Any, arguments: list[str], lines: list[str]) -> list[str]:
    """Appends a step's statements to `lines`, and returns the names of its results."""
    names = dict(zip(jaxpr.invars, arguments, strict=True))

    def name_of(x: Any) -> str:
        return _literal(x.val, x.aval.dtype) if hasattr(x, "val") else names[x]

    for equation in jaxpr.eqns:
        given = list(map(name_of, equation.invars))
        if equation.primitive.name in ("jit", "custom_jvp_call"):
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _statements(getattr(inner, "jaxpr", inner), given, lines)
        else:
            results, value = [f"v{len(lines)}"], _expression(equation, given)
            lines.append(f"const {_type(equation.outvars[0].aval)} {results[0]} = {value};")
        names.update(zip(equation.outvars, results, strict=True))
    return list(map(name_of, jaxpr.outvars))


def _type(x: Array | ShapedArray) -> str:
    return _TYPES[x.dtype.name]


def _element(name: str, x: Array | ShapedArray, row: str) -> str:
    """This thread's element of a row. An axis of length 1 is shared, so nothing is copied."""
    strides = (f"i{k} * {math.prod(x.shape[k + 2 :])}" for k, n in enumerate(x.shape[1:]) if n > 1)
    return f"{name}[{' + '.join([f'{row} * {math.prod(x.shape[1:])}LL', *strides])}]"


def source(loop: LaneLoop, operands: Sequence[Array | ShapedArray]) -> tuple[str, int]:
    """The text of a kernel named NAME, whose arguments are the operands and then the results, and
    the number of its threads."""
    results, lanes = loop.results(operands), np.broadcast_shapes(*(x.shape[1:] for x in operands))
    carry, rows = range(loop.carried), range(loop.carried, len(operands))
    # A sweep has too few threads to hide the wait for memory, so each fetches some rows ahead.
    words = sum(max(operands[i].dtype.itemsize // 4, 1) for i in rows)
    ahead = max(min(_PREFETCHED_WORDS // max(words, 1), _MOST_PREFETCHED_ROWS), 1)
    step: list[str] = []
    found = _statements(loop.step, [f"x{i}" for i in range(len(operands))], step)

    def row(count: str) -> str:
        return f"({loop.length - 1} - {count})" if loop.reverse else count

    def fetched(count: str) -> list[str]:
        place = row(f"min({count}, {loop.length - 1})")
        return [f"next{i}[u] = {_element(f'in{i}', operands[i], place)};" for i in rows]

    def stored(i: int, place: str, value: str) -> str:
        """The C statement that stores a result. Of threads that share it, the first writes."""
        first = [f"i{k} == 0" for k, n in enumerate(results[i].shape[1:]) if n < lanes[k]]
        target = _element(f"out{i}", results[i], place)
        return f"if ({' && '.join(first) or 'true'}) {target} = {value};"

    arguments = [f"const {_type(x)}* __restrict__ in{i}" for i, x in enumerate(operands)]
    arguments += [f"{_type(x)}* __restrict__ out{i}" for i, x in enumerate(results)]
    each_row = f"#pragma unroll\nfor (int u = 0; u < {ahead}; u++) {{"
    lines = [
        f'extern "C" __global__ void NAME({", ".join(arguments)}) {{',
        f"const unsigned lane = blockIdx.x * {THREADS} + threadIdx.x;",
        f"if (lane >= {math.prod(lanes)}) return;",
        *(
            f"const unsigned i{k} = lane / {math.prod(lanes[k + 1 :])} % {n};"
            for k, n in enumerate(lanes)
        ),
        *(f"{_type(operands[i])} x{i} = {_element(f'in{i}', operands[i], '0')};" for i in carry),
        *(f"{_type(operands[i])} next{i}[{ahead}];" for i in rows),
        each_row,
        *fetched("u"),
        "}",
        f"#pragma unroll 1\nfor (int done = 0; done < {loop.length}; done += {ahead}) {{",
        each_row,
        f"const int count = done + u;\nif (count >= {loop.length}) break;",
        *(f"const {_type(operands[i])} x{i} = next{i}[u];" for i in rows),
        *fetched(f"count + {ahead}"),
        *step,
        *(stored(i, row("count"), found[i]) for i in range(loop.carried, len(results))),
        *(f"const {_type(results[i])} new{i} = {found[i]};" for i in carry),
        *(f"x{i} = new{i};" for i in carry),
        "}}",
        *(stored(i, "0", f"x{i}") for i in carry),
        "}",
    ]
    return "\n".join(lines), math.prod(lanes)
