"""Commands that set the machine up and check it."""

import click

COMMANDS: tuple[click.Command, ...] = ()
