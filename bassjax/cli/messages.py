"""What the command says on standard error, in its own words."""

from dataclasses import dataclass

import click

from bassjax.options.advice import Use
from bassjax.options.declared import OPTIONS


def as_flag(use: Use) -> str:
    name = OPTIONS[use.option].flag if use.option in OPTIONS else None
    return f"--{name or use.option.replace('_', '-')}" + (
        f" {use.value}" if isinstance(use.value, str | float) else ""
    )


def say(message: str) -> None:
    click.echo(f"bassjax: {message}", err=True)


@dataclass(frozen=True)
class Messages:
    quiet: bool
    kept: list[str] | None = None

    def keeping(self, lines: list[str]) -> "Messages":
        """The same, which also adds each message to these lines."""
        return Messages(self.quiet, lines)

    def __call__(self, message: str) -> None:
        if self.kept is not None:
            self.kept.append(message)
        if not self.quiet or message.startswith("warning"):
            say(message)
