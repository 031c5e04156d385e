"""Run a command, and turn whatever happens into a message and an exit code."""

import contextlib
import gc
import os
import re
import sys

import click

from bassjax.cli.commands import ReaderGone, command
from bassjax.cli.messages import as_flag, say
from bassjax.options.advice import OptionError
from bassjax.support.limits import InputError

BAD_INPUT, SYSTEM_FAILURE, INTERRUPTED, BROKEN_PIPE = 2, 3, 130, 141


def run(arguments: list[str] | None = None) -> int:
    """The exit code. A user's mistake or a failing system gets a message, not a traceback."""
    try:
        return int(
            command.main(arguments, "bassjax", standalone_mode=False, windows_expand_args=False)
        )
    except click.ClickException as error:
        error.show()
        return BAD_INPUT
    except OptionError as error:
        say(f"error: {error.advice.worded(as_flag)}")
        return BAD_INPUT
    except (InputError, ImportError) as error:
        say(f"error: {error}")
        return BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        say("interrupted. With -o, the same command with --resume continues from here.")
        return INTERRUPTED
    except ReaderGone:
        return BROKEN_PIPE
    except RuntimeError as error:
        # JAX has one class for all that a device reports.
        if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
            raise
        say(
            f"error: the device ran out of memory ({str(error).splitlines()[0]}). Give a smaller "
            "--chunk-size; --resume continues a run with -o."
        )
        return SYSTEM_FAILURE
    except (OSError, MemoryError) as error:
        say(
            f"error: {str(error) or 'out of memory'}. Once that is fixed, --resume continues a "
            "run with -o."
        )
        return SYSTEM_FAILURE


def main() -> None:
    # Loading JAX and tracing make many objects that stay: collecting so often wastes a second.
    gc.set_threshold(200_000)
    code = run()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    # Every file is closed by now. A normal exit would wait for kernels that were interrupted.
    os._exit(code)
