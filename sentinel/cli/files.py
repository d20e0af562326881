"""Commands that read log files and need no daemon."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from sentinel.addresses import Address, format_address
from sentinel.cli.context import Context, json_option
from sentinel.cli.output import console, facts, grid, plural, show, show_json, warn
from sentinel.times import rfc3339

if TYPE_CHECKING:
    from sentinel.replay import Archive

_LONG = 8 << 20
"""Bytes from which reading takes long enough to show progress."""

files_argument = click.argument(
    "files",
    metavar="FILE...",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, dir_okay=False, allow_dash=True),
)
filter_option = click.option(
    "--filter",
    "filter_name",
    metavar="NAME",
    default="app",
    show_default=True,
    help="What counts as a failure.",
)


@click.command()
@files_argument
@filter_option
@json_option
def match(files: tuple[str, ...], filter_name: str, as_json: bool) -> None:
    """Show the failures that a filter finds in FILE (- is standard input)."""
    from sentinel.config import SourceConfig
    from sentinel.core.allow import AllowList
    from sentinel.replay import Archive

    with _progress(files, shown=not as_json) as progress:
        archive = Archive(files, SourceConfig(path="-", filter=filter_name), AllowList(), int(time.time()), progress)
        if as_json:
            _print_matches(archive, named=len(files) > 1)
        else:
            worst, span = _count_matches(archive)
    if not as_json:
        found = f"{worst.total():,}, from {plural(len(worst), 'address')}"
        show(facts([("Lines", archive.intake.lines), ("Failures", found), *([("Time", span)] if worst else [])]))
        if worst:
            show("", grid(["Address", "Failures>"], ([format_address(a), n] for a, n in worst.most_common(10))))
    warn(archive.intake.notices())


def _print_matches(archive: "Archive", *, named: bool) -> None:
    encoder, lines_read = msgspec.json.Encoder(), Counter[str]()
    for path, block, matches in archive.matches():
        name = {"file": click.format_filename(path)} if named else {}
        rows = [
            {
                "line": lines_read[path] + line + 1,
                "time": rfc3339(when),
                "ip": format_address(address),
                "count": count,
            }
            | name
            for line, when, address, count in zip(
                matches.lines, matches.times, matches.addresses, matches.counts, strict=True
            )
        ]
        sys.stdout.buffer.write(encoder.encode_lines(rows))
        sys.stdout.buffer.flush()
        lines_read[path] += block.data.count(b"\n")


def _count_matches(archive: "Archive") -> tuple[Counter[Address], str]:
    worst, ends = Counter[Address](), list[int]()
    for _, _, matches in archive.matches():
        for address, count in zip(matches.addresses, matches.counts, strict=True):
            worst[address] += count
        if matches.times:
            ends = [min(matches.times + ends), max(matches.times + ends)]
    return worst, " to ".join(map(rfc3339, ends))


@click.command()
@files_argument
@filter_option
@click.option("--enforce", is_flag=True, help="Keep banned addresses out: their failures are stopped, not counted on.")
@json_option
@click.pass_obj
def replay(context: Context, files: tuple[str, ...], filter_name: str, enforce: bool, as_json: bool) -> None:
    """Show what would have happened, had Sentinel been following FILE.

    Runs the whole pipeline on the log's own clock, with the config's policy. Touches no live state.
    """
    from sentinel import replay as replaying
    from sentinel.cli import report
    from sentinel.config import SourceConfig, allowed_here
    from sentinel.core.allow import AllowList

    config = context.config()
    allowed, notices = allowed_here(config)
    with _progress(files) as progress:
        source = SourceConfig(path="-", filter=filter_name)
        archive = replaying.Archive(files, source, AllowList(allowed), int(time.time()), progress)
        outcome = replaying.replay(archive, config.rules, enforce=enforce)
    show_json(report.as_json(outcome)) if as_json else show(*report.for_people(outcome, enforce=enforce))
    warn(notices + report.notices(outcome))


@contextmanager
def _progress(files: Sequence[str], *, shown: bool = True) -> Iterator[Callable[[int], None] | None]:
    sizes = [Path(file).stat().st_size if Path(file).is_file() else None for file in files]
    total = None if None in sizes else sum(filter(None, sizes))
    if not (shown and sys.stderr.isatty()) or (total is not None and total < _LONG):
        yield None
        return
    from rich import progress

    columns = (
        progress.TextColumn("Reading"),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=total)
        yield lambda consumed: bar.advance(task, consumed)


COMMANDS = (match, replay)
