"""A process-wide setting with which the command runs faster. The library must leave it alone."""

import os


def speed_up_start() -> None:
    # --help must not wait for JAX.
    from bassjax.backend.jax_version import SLOW_CPU_LOOPS, WHOLE_LOOPS_FLAG

    flags = os.environ.get("XLA_FLAGS", "")
    if SLOW_CPU_LOOPS and "xla_backend_extra_options" not in flags:
        # Later versions compile a CPU loop as one kernel by themselves.
        os.environ["XLA_FLAGS"] = f"{flags} {WHOLE_LOOPS_FLAG}".strip()
