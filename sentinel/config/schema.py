"""The keys of the config file. Those of judgement are in `sentinel.core.rules`."""

from typing import Annotated

from msgspec import Meta, field

from sentinel.core.rules import DEFAULT_WINDOWS, Bans, Count, Difficulty, Policy, Rules, Section, Window
from sentinel.matching import Filter, Stamps, load_filter

Text = Annotated[str, Meta(min_length=1)]


class SourceConfig(Section, frozen=True):
    path: Text
    filter: Text = "app"

    def make_filter(self, *, archive: bool = False) -> Filter:
        return load_filter(self.filter, Stamps(continuous=archive))


class Fail2ban(Section, frozen=True):
    config_dir: Text = "/etc/fail2ban"
    honour_ignoreip: bool = True
    rate: Count = 50
    burst: Count = 1_000
    backlog: Count = 10_000


class Config(Section, frozen=True):
    allow: tuple[str, ...] = ()
    allow_local: bool = True
    sources: tuple[SourceConfig, ...] = field(default=(), name="source")
    windows: dict[str, Window] = field(default_factory=DEFAULT_WINDOWS.copy)
    policy: Policy = field(default_factory=Policy)
    difficulty: Difficulty = field(default_factory=Difficulty)
    bans: Bans = field(default_factory=Bans)
    fail2ban: Fail2ban = field(default_factory=Fail2ban)

    @property
    def rules(self) -> Rules:
        return Rules(self.windows, self.policy, self.difficulty, self.bans)
