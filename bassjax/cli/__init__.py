"""The `bassjax` command. Nothing heavy is imported until there is work to do."""

from bassjax.cli.commands import main, run

__all__ = ["main", "run"]
