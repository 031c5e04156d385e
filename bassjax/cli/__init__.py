"""The `bassjax` command. Nothing heavy is imported until there is work to do."""

from bassjax.cli.entry import main, run

__all__ = ["main", "run"]
