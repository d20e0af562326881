"""Reads the config file. Every error names the file, the key and the cause."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec.structs import asdict, replace

from sentinel.addresses import Prefix
from sentinel.config.schema import Config, SourceConfig
from sentinel.core.allow import AllowList
from sentinel.core.bans import MANUAL
from sentinel.core.cdn import CDNS
from sentinel.core.rules import DEFAULT_WINDOWS, Window
from sentinel.errors import ConfigError
from sentinel.matching import is_path, parse_zone
from sentinel.sources import check_encoding, check_terms

T = TypeVar("T")

_MAX_WINDOWS = 8
_TOML_TYPES = {
    "int": "a whole number",
    "float": "a number",
    "str": "a string",
    "bool": "true or false",
    "array": "an array",
    "object": "a table",
}


def load_config(path: Path) -> Config:
    with _within(str(path)):
        document = _parse(path)
        windows = _windows(_convert(document.pop("windows", {}), dict[str, Any], "windows"))
        config = _convert(document, Config)
        for index, text in enumerate(config.allow):
            with _within(f"allow[{index}]"):
                Prefix.parse_exact(text)
        for index, text in enumerate(config.trusted_proxies):
            with _within(f"trusted_proxies[{index}]"):
                _check_proxy(text)
        sources = tuple(
            checked_source(source, config, path.parent, f"source[{index}].")
            for index, source in enumerate(config.sources)
        )
        return replace(config, windows=windows, sources=sources)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except (ConfigError, ValueError) as error:
        raise ConfigError(f"{place}: {error}") from None


def _parse(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-32" if raw.startswith(codecs.BOM_UTF32_LE) else "utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"line {line} is not in UTF-8; save the file in that encoding") from None
    if "\0" in text:
        raise ConfigError("holds NUL bytes, as UTF-16 without a byte-order mark does; save the file as UTF-8")
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"not valid TOML: {error}") from None


def _check_proxy(text: str) -> None:
    if text.isalpha() and text not in CDNS:
        raise ConfigError(f"{text!r} is neither a prefix nor one of {', '.join(CDNS)}")
    if text not in CDNS:
        Prefix.parse_exact(text)


def checked_source(source: SourceConfig, config: Config, base: Path, at: str) -> SourceConfig:
    """The source with absolute paths and its journal terms spelt out. `at` goes before a key in an error."""
    if bool(source.path) == bool(source.journal):
        raise ConfigError(f"{at}path: a source needs either this or `journal`")
    if source.journal_directory and not source.journal:
        raise ConfigError(f"{at}journal_directory: applies only with `journal`")
    source = replace(
        source,
        path=source.path and str(base.absolute() / source.path),
        journal_directory=source.journal_directory and str(base.absolute() / source.journal_directory),
        filter=os.path.join(base.absolute(), source.filter) if is_path(source.filter) else source.filter,  # noqa: PTH118
    )
    with _within(f"{at}timezone"):
        parse_zone(source.timezone or "UTC")
    with _within(f"{at}encoding"):
        check_encoding(source.encoding)
    with _within(f"{at}filter"):
        own_terms = config.reader(source, AllowList()).filter.journal
    if not source.journal:
        return source
    with _within(f"{at}journal"):
        if not (terms := tuple(own_terms if source.journal is True else source.journal)):
            raise ConfigError(
                'this filter names no entries of its own; name them, as in ["_SYSTEMD_UNIT=myapp.service"]'
            )
        check_terms(terms)
    return replace(source, journal=terms)


def _windows(tables: dict[str, Any]) -> dict[str, Window]:
    """The default windows with what the file changes or adds, the shortest first."""
    windows = dict(DEFAULT_WINDOWS)
    for name, table in tables.items():
        key = f"windows.{name}"
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", name):
            raise ConfigError(f"{key}: a window's name is lower-case letters, digits and underscores")
        if name == MANUAL:
            raise ConfigError(f"{key}: that name stands for bans by hand")
        table = _convert(table, dict[str, Any], key)
        if name not in windows and table.keys() != set(Window.__struct_fields__):
            needed = ", ".join(Window.__struct_fields__)
            raise ConfigError(f"{key}: unknown window{_hint(name, list(windows))}; a new one needs {needed}")
        window = windows[name] = _convert((asdict(windows[name]) if name in windows else {}) | table, Window, key)
        if window.address_cap > window.network_limit:
            raise ConfigError(
                f"{key}.address_cap: {window.address_cap} is above network_limit ({window.network_limit}), "
                "so one address could raise its neighbours"
            )
    if len(windows) > _MAX_WINDOWS:
        raise ConfigError(f"windows: at most {_MAX_WINDOWS} are supported")
    ordered = sorted(windows.items(), key=lambda item: item[1].seconds)
    for (short_name, short), (name, window) in pairwise(ordered):
        if window.seconds < 2 * short.seconds:
            raise ConfigError(f"windows.{name}.seconds: must be at least twice windows.{short_name}.seconds")
    return dict(ordered)


def _convert(value: object, kind: type[T], key: str = "") -> T:
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        cause, _, at = str(error).partition(" - at `$")
        key += at.rstrip("`")
        if named := re.fullmatch(r"Object (contains unknown|missing required) field `(.*)`", cause, re.DOTALL):
            key += f".{named[2]}"
            unknown = f"unknown key{_hint(named[2], _keys_beside(kind, at))}"
            cause = unknown if "unknown" in named[1] else "is required"
        cause = re.sub(r"`(\w+)(?: \| null)?`", lambda word: _TOML_TYPES.get(word[1], word[1]), cause)
        raise ConfigError(f"{key.lstrip('.')}: {cause[0].lower()}{cause[1:]}") from None


def _keys_beside(kind: type, at: str) -> list[str]:
    """The keys of the table at a path such as `.source[0]`."""
    info: Any = msgspec.inspect.type_info(kind)
    for name in re.findall(r"\.(\w+)", at):
        info = next(field.type for field in info.fields if field.encode_name == name)
        info = getattr(info, "item_type", info)
    return [field.encode_name for field in getattr(info, "fields", ())]


def _hint(word: str, known: list[str]) -> str:
    close = get_close_matches(word, known, n=1)
    return f" (did you mean {close[0]}?)" if close else ""
