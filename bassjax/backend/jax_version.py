"""All that depends on the version of JAX. To admit a new one, raise the limits here, and then run
`make test-all` and `make bench` with it."""

import os
import warnings
from functools import cache

import jax

_VERSION = jax.__version_info__[:3]

# Those whose traces the interpreter can read.
TESTED = (0, 10) <= _VERSION[:2] <= (0, 12)
# Operations of our own rest on interfaces that change between versions, as does what XLA fuses.
OWN_PRIMITIVES = _VERSION[:2] == (0, 12)
# XLA compiles a CPU loop as one kernel only if a step touches under 1 kB. Otherwise each step
# costs microseconds.
SLOW_CPU_LOOPS = _VERSION < (0, 12)
# XLA spreads a step over the threads if it could touch two large arrays at once.
SPREADS_LOOPS = OWN_PRIMITIVES and _VERSION >= (0, 12, 2)
WHOLE_LOOPS_FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"


def has_whole_loops() -> bool:
    """Whether a CPU's loop is one kernel, whatever its size. The flag lifts the older limit."""
    return not SLOW_CPU_LOOPS or WHOLE_LOOPS_FLAG in os.environ.get("XLA_FLAGS", "")


def cpu_compiler_options(cores: int) -> dict[str, int | bool]:
    """They change the speed alone, and XLA may drop any of them."""
    options: dict[str, int | bool] = {
        "xla_cpu_prefer_vector_width": 512,
        # Level 1 compiles faster, but does not vectorise what `loops/fusing.py` joins.
        "xla_backend_optimization_level": 2 if OWN_PRIMITIVES else 1,
    }
    if cores == 1:
        options["xla_cpu_parallel_codegen_split_count"] = 1
    if _VERSION < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # half the time, for the same speed
    return options


@cache
def warn_once_if_untested() -> None:
    if not TESTED:
        warnings.warn(
            f"bassjax has not been tested with JAX {jax.__version__}, so it leaves out its fastest "
            "routes, and compiles even small fits. The answers should be the same. For full speed, "
            "upgrade bassjax or install 'jax<0.13'.",
            RuntimeWarning,
            stacklevel=2,
        )
