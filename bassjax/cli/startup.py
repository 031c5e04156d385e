"""A process-wide setting with which the command runs faster. The library must leave it alone."""

import os

_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"


def speed_up_start() -> None:
    from bassjax.support.jax_version import SLOW_CPU_LOOPS  # --help must not wait for JAX

    flags = os.environ.get("XLA_FLAGS", "")
    if SLOW_CPU_LOOPS and "xla_backend_extra_options" not in flags:
        # Later versions compile a CPU loop as one kernel by themselves.
        os.environ["XLA_FLAGS"] = f"{flags} {_WHOLE_LOOPS}".strip()
