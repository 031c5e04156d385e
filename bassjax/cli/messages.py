"""What the command says on standard error, in its own words."""

from dataclasses import dataclass

import click

from bassjax.options.advice import Use
from bassjax.options.declared import OPTIONS


def as_flag(use: Use) -> str:
    name = OPTIONS[use.option].flag if use.option in OPTIONS else None
    return f"--{name or use.option}" + f" {use.value}" * isinstance(use.value, str | float)


def say(message: str) -> None:
    click.echo(f"bassjax: {message}", err=True)


@dataclass(frozen=True)
class Messages:
    quiet: bool

    def __call__(self, message: str) -> None:
        if not self.quiet or message.startswith("warning"):
            say(message)
