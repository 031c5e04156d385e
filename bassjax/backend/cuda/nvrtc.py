"""CUDA C to PTX, by NVIDIA's run-time compiler. It needs no card."""

import ctypes
import re
from functools import cache, lru_cache

import jax

_NEWEST_TARGET = 75  # The driver compiles this for any later card.


@cache
def _library() -> ctypes.CDLL:
    from cuda.pathfinder import load_nvidia_dynamic_lib

    return ctypes.CDLL(load_nvidia_dynamic_lib("nvrtc").abs_path)


def version() -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _library().nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


def _target() -> int:
    cards = (getattr(device, "compute_capability", None) for device in jax.local_devices())
    return min([_NEWEST_TARGET, *(int(x.replace(".", "")) for x in cards if x)])


@lru_cache(maxsize=256)
def to_ptx(text: str) -> str:
    nvrtc, program, size = _library(), ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), text.encode(), b"kernel.cu", 0, None, None)
    options = (ctypes.c_char_p * 1)(f"--gpu-architecture=compute_{_target()}".encode())
    failed = nvrtc.nvrtcCompileProgram(program, len(options), options)
    product = "ProgramLog" if failed else "PTX"
    nvrtc[f"nvrtcGet{product}Size"](program, ctypes.byref(size))
    nvrtc[f"nvrtcGet{product}"](program, made := ctypes.create_string_buffer(size.value))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    if failed:
        raise RuntimeError(f"NVRTC refused the kernel: {made.value.decode()}")
    # A driver refuses a version of PTX that is newer than itself. All that JAX accepts take 8.0.
    return re.sub(r"\.version \S+", ".version 8.0", made.value.decode())
