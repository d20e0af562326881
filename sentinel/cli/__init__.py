"""The `sentinel` command. Commands import the heavy parts when they run, so that asking the daemon is quick."""

import os
from pathlib import Path

import click

from sentinel import __version__
from sentinel.cli import files, inspect, limits, operate, orders, setup
from sentinel.cli.context import Context
from sentinel.cli.output import printable
from sentinel.errors import ConfigError, SentinelError


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except SentinelError as error:
            failure = click.ClickException("\n".join(map(printable, str(error).splitlines())))
            failure.exit_code = 2 if isinstance(error, ConfigError) else 1  # type: ignore[misc]
            raise failure from None


@click.group("sentinel", cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option(
    "--config",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The config file.  [default: sentinel.toml in DIR or in /etc/sentinel, if it is there]",
)
@click.option(
    "--dir",
    "directory",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep state, sockets and bans.log in DIR, not in the system's places. Needs no root.",
)
@click.version_option(__version__, prog_name="sentinel")
@click.pass_context
def main(ctx: click.Context, config: Path | None, directory: Path | None) -> None:
    """Judge networks by their failures: ban through fail2ban, and raise proof-of-work difficulty."""
    # Sentinel multiplies no matrices, and numpy would start a thread for each core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    ctx.obj = Context(config, directory)


for command in (
    *operate.COMMANDS,
    *files.COMMANDS,
    *inspect.COMMANDS,
    *orders.COMMANDS,
    *limits.COMMANDS,
    *setup.COMMANDS,
):
    main.add_command(command)
