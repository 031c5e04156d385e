"""The generated CUDA C, built by g++ and run on the host, one thread after another."""

import ctypes
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from jax import lax
from jax.interpreters import mlir

from bassjax.backend.cuda import launch
from bassjax.backend.cuda.source import THREADS
from bassjax.backend.loops import lane_scan

_WHAT_CUDA_PROVIDES = """
#include <algorithm>
#include <bit>
#include <cmath>
using namespace std;
#define __global__
#define rsqrt(x) (1 / sqrt(x))
#define __float_as_int bit_cast<int>
#define __int_as_float bit_cast<float>
#define __double_as_longlong bit_cast<long long>
#define __longlong_as_double bit_cast<double>
static thread_local struct { unsigned x; } blockIdx, threadIdx;
extern "C" void become(unsigned block, unsigned one) { blockIdx.x = block; threadIdx.x = one; }
"""
_MARGIN, _MARK = 1024, 0xFF  # Bytes around each array. As floats they are NaN.


@cache
def built(text: str, *flags: str) -> ctypes.CDLL:
    with tempfile.NamedTemporaryFile(suffix=".so") as file:
        command = ["g++", "-std=c++20", "-fwrapv", "-w", "-shared", "-fPIC", *flags, "-xc++", "-"]
        subprocess.run([*command, "-o", file.name], input=text, text=True, check=True)
        return ctypes.CDLL(file.name)


def _launch(text: str, threads: int, operands: Sequence[Any], results: Sequence[Any]) -> list[Any]:
    """Arrays cross as bytes, since a callback's thread may have 64-bit types switched off."""
    library = built(_WHAT_CUDA_PROVIDES + text)
    shapes = [jax.ShapeDtypeStruct((*x.shape, x.dtype.itemsize), np.uint8) for x in results]

    def run(*given: np.ndarray) -> list[np.ndarray]:
        arrays = [*given, *(np.full(x.shape, _MARK, np.uint8) for x in shapes)]
        memory = [np.pad(np.ravel(x), _MARGIN, constant_values=_MARK) for x in arrays]
        pointers = [ctypes.c_void_p(x.ctypes.data + _MARGIN) for x in memory]
        for place in np.ndindex(-(-threads // THREADS), THREADS):
            library.become(*place)
            library.NAME(*pointers)
        if any((np.r_[x[:_MARGIN], x[-_MARGIN:]] != _MARK).any() for x in memory):
            raise IndexError("A thread wrote outside its array.")
        pairs = zip(memory[len(given) :], shapes, strict=True)
        return [x[_MARGIN:-_MARGIN].reshape(like.shape) for x, like in pairs]

    as_bytes = (x if x.dtype == bool else lax.bitcast_convert_type(x, np.uint8) for x in operands)
    return [
        x[..., 0] > 0 if like.dtype == bool else lax.bitcast_convert_type(x, like.dtype)
        for x, like in zip(jax.pure_callback(run, shapes, *as_bytes), results, strict=True)
    ]


@contextmanager
def kernels_on_host() -> Iterator[None]:
    """What is compiled inside it runs its kernels' C, and never falls back to the scan."""

    def lowered(context: Any, *operands: Any, loop: Any) -> Any:
        rule = launch.in_kernel if loop.in_kernel else lane_scan.by_scan
        return mlir.lower_fun(rule)(context, *operands, loop=loop)

    primitive = lane_scan._primitive.__wrapped__()
    mlir.register_lowering(primitive, lowered, platform="cpu")
    with (
        patch.object(lane_scan, "_primitive", lambda: primitive),
        patch.object(launch, "launch", _launch),
    ):
        jax.clear_caches()
        yield
    jax.clear_caches()
