"""A log or a config gives the same result however it was saved."""

import codecs
import gzip

import pytest

from tests.running import sentinel, sentinel_json

LOG = """\
Jan  5 03:04:05 host sshd[1]: Invalid user peña from 203.0.113.7 port 1
Jan  5 03:04:06 host sshd[1]: Failed password for invalid user peña from 203.0.113.7 port 1 ssh2
Jan  5 03:04:07 host sshd[2]: Failed password for root from 203.0.113.8 port 2 ssh2
"""
CONFIG = '# Peña\'s office\nallow = ["203.0.113.7"]\n'

FORMS = {
    "BOM": lambda text: codecs.BOM_UTF8 + text.encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 BE": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n \n")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
}
LOG_FORMS = FORMS | {
    "UTF-16 without BOM": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "NULs": lambda text: b"\0\0\0\0\0" + text.replace("ñ", "\0ñ").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def replayed(tmp_path, log, config, *options):
    (tmp_path / "auth.log").write_bytes(log)
    (tmp_path / "sentinel.toml").write_bytes(config)
    result = sentinel_json("--dir", tmp_path, "replay", tmp_path / "auth.log", "--filter", "sshd", *options)
    return result["failures"], result["allowed"]


@pytest.mark.parametrize("form", LOG_FORMS)
def test_a_log(form, tmp_path):
    assert replayed(tmp_path, LOG_FORMS[form](LOG), CONFIG.encode()) == (1, 1)


@pytest.mark.parametrize("form", FORMS)
def test_a_config(form, tmp_path):
    assert replayed(tmp_path, LOG.encode(), FORMS[form](CONFIG)) == (1, 1)


def test_a_code_page_that_is_not_like_ascii_can_be_named(tmp_path):
    assert replayed(tmp_path, LOG.encode("cp500"), CONFIG.encode(), "--encoding", "cp500") == (1, 1)


def test_a_config_in_a_code_page_is_refused_with_the_cause(tmp_path):
    (tmp_path / "sentinel.toml").write_bytes(CONFIG.encode("cp1252"))
    result = sentinel("--dir", tmp_path, "replay", "-", input="")
    assert result.returncode == 2
    assert "line 1 is not in UTF-8" in result.stderr


def test_lines_that_end_in_cr_alone_are_pointed_out():
    assert "CR alone" in sentinel("match", "-", "--filter", "sshd", input=LOG.replace("\n", "\r")).stderr
