"""Commands that run the daemon or change the machine."""

import logging
from pathlib import Path
from typing import Literal

import click
from msgspec.structs import replace

from sentinel.cli.context import Context
from sentinel.cli.output import printable, show
from sentinel.errors import SentinelError


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{record.levelname.lower()}: {printable(record.message)}"


@click.command()
@click.option(
    "--log",
    "logs",
    metavar="PATH",
    multiple=True,
    help="A file or glob to follow, beside those of the config.",
)
@click.option("--filter", "filter_name", metavar="NAME", help="The filter for --log.  [default: app]")
@click.pass_obj
def run(context: Context, logs: tuple[str, ...], filter_name: str | None) -> None:
    """Run the daemon in the foreground.

    A log that it has never seen is read from its start. What is already older than a ban would have lasted bans
    nobody.
    """
    from sentinel import daemon
    from sentinel.config import SourceConfig

    if filter_name and not logs:
        raise click.UsageError("--filter applies to --log; a source in the config has its own `filter`")
    config = context.config()
    extra = [SourceConfig(path=str(Path(log).absolute()), filter=filter_name or "app") for log in logs]
    for source in extra:
        source.make_filter()
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    daemon.run(replace(config, sources=(*config.sources, *extra)), context.places)


@click.command()
@click.argument("directory", type=click.Path(file_okay=False, path_type=Path))
@click.option("--firewall", type=click.Choice(["nftables", "iptables"]), default="nftables", show_default=True)
@click.option("--force", is_flag=True, help="Replace files that differ.")
@click.pass_obj
def dropins(context: Context, directory: Path, firewall: Literal["nftables", "iptables"], force: bool) -> None:
    """Write the filter, jails and action into fail2ban's DIRECTORY.

    The jails get the ban log's path and the tiers of the config.
    """
    from sentinel import fail2ban

    texts = fail2ban.dropins(ban_log=context.places.ban_log, tiers=context.config().bans.tiers, firewall=firewall)
    files = {directory / name: text.encode() for name, text in texts.items()}
    try:
        differing = [str(path) for path, text in files.items() if path.exists() and path.read_bytes() != text]
        if differing and not force:
            raise SentinelError(f"nothing written: other content is in {', '.join(differing)}; --force replaces it")
        for path, text in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text)
            show(f"wrote {path}")
    except OSError as error:
        raise SentinelError(f"cannot write {error.filename}: {error.strerror}") from None


COMMANDS = (run, dropins)
