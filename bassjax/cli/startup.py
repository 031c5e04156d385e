"""A process-wide setting with which the command runs faster. The library must leave it alone."""

import os
from importlib.metadata import version

_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"


def speed_up_start() -> None:
    flags = os.environ.get("XLA_FLAGS", "")
    if version("jaxlib").startswith("0.10.") and "xla_backend_extra_options" not in flags:
        # Later versions compile a CPU loop as one kernel by themselves.
        os.environ["XLA_FLAGS"] = f"{flags} {_WHOLE_LOOPS}".strip()
