"""The real daemon, from a line in a log to an answer on the socket and a line in bans.log."""

import re
import time

from tests.running import app_lines
from tests.support import key, wait_for

POOL = [f"198.51.100.{host}" for host in range(100, 200)]


def test_a_spread_out_attack_bans_its_network(daemon):
    daemon.start().fail(POOL)
    assert daemon.difficulty("198.51.100.9") == {
        "ip": "198.51.100.9",
        "level": 6,
        "difficulty": 8_388_608,
        "banned": True,
        "prefix": "198.51.100.0/24",
        "window": "hour",
    }
    assert daemon.difficulty("198.51.101.9") == {
        "ip": "198.51.101.9",
        "level": 0,
        "difficulty": 131_072,
        "banned": False,
        "prefix": None,
        "window": None,
    }
    line = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ sentinel: ban 198.51.100.0/24 tier=1 window=hour count=40 limit=40\n"
    assert re.fullmatch(line, (daemon.dir / "bans.log").read_text())
    counts = daemon.counts("198.51.100.100")
    assert list(counts)[:2] == ["198.51.100.100/32", "198.51.100.0/24"]
    assert len(counts) == 18
    assert counts["198.0.0.0/8"] == {"hour": 100, "day": 100, "week": 100}


def test_an_allowed_address_is_not_counted_and_is_cut_out_of_a_ban(daemon):
    daemon.configure('allow = ["198.51.100.7"]').start().fail(["198.51.100.7"] * 9 + ["127.0.0.1"] * 9 + POOL)
    assert daemon.status()["failures"] == 100
    assert daemon.difficulty("198.51.100.7")["level"] == 0
    assert len(daemon.ban_lines()) == 8
    assert "ban 198.51.100.6/32 tier=1 window=hour count=40 limit=40" in daemon.ban_lines()
    assert [(entry["prefix"], entry["banned"]) for entry in daemon.json("table")["entries"]] == [
        ("198.51.100.0/24", True),
        ("198.51.100.7/32", False),
    ]


def test_history_counts_but_bans_nobody(daemon):
    daemon.append(
        app_lines(["203.0.113.7"] * 30, time.time() - 7200) + app_lines(["203.0.113.8"] * 5, time.time() - 60)
    )
    daemon.start()
    assert daemon.counts("203.0.113.7")["203.0.113.7/32"] == {"hour": 0, "day": 30, "week": 30}
    assert daemon.ban_lines() == ["ban 203.0.113.8/32 tier=1 window=hour count=5 limit=5"]


def test_a_stamp_from_the_future_counts_as_now(daemon):
    daemon.configure("[windows.hour]\nseconds = 2").start().fail(["203.0.113.7"], time.time() + 10**8)
    wait_for(lambda: daemon.counts("203.0.113.7")["203.0.113.7/32"] == {"hour": 0, "day": 1, "week": 1})


def test_a_restart_keeps_counts_places_bans_and_tiers(daemon):
    daemon.configure("[bans]\ntiers = [4, 600]").start().fail(["203.0.113.7"] * 5)
    daemon.kill()
    daemon.append(app_lines(["203.0.113.8"]))
    daemon.start()
    assert daemon.counts("203.0.113.7")["203.0.113.0/24"]["hour"] == 6
    wait_for(lambda: not daemon.difficulty("203.0.113.7")["banned"])
    daemon.fail(["203.0.113.7"])
    daemon.stop()
    assert not daemon.api.exists()
    assert daemon.start().difficulty("203.0.113.7")["banned"]
    assert [line.split()[2] for line in daemon.ban_lines()] == ["tier=1", "tier=2"]


def test_a_connection_that_spans_a_restart_counts_once(daemon):
    head = time.strftime("%b %e %H:%M:%S host sshd[1]: ")
    daemon.append(f"{head}Invalid user bob from 203.0.113.7 port 1\n")
    daemon.start("--log", daemon.log, "--filter", "sshd").kill()
    daemon.append(f"{head}Connection closed by invalid user bob 203.0.113.7 port 1 [preauth]\n")
    assert daemon.start("--log", daemon.log, "--filter", "sshd").status()["lines"] == 1
    assert daemon.counts("203.0.113.7")["203.0.113.7/32"]["week"] == 1


def test_a_file_counts_once_however_it_is_named(daemon):
    daemon.append(app_lines(["203.0.113.7"]))
    daemon.start().stop()
    daemon.start("--log", daemon.dir / "app*.log", "--log", daemon.dir / "a??.log").fail(["203.0.113.7"])
    assert daemon.counts("203.0.113.7")["203.0.113.7/32"]["week"] == 2


def test_allowing_an_address_later_clears_its_record(daemon):
    daemon.start().fail(["203.0.113.7"] * 5)
    daemon.stop()
    daemon.configure('allow = ["203.0.113.7"]').start()
    assert daemon.json("table")["entries"] == daemon.json("bans")["bans"] == []
    assert daemon.counts("203.0.113.7")["203.0.113.0/24"]["week"] == 0


def test_after_silence_the_table_is_empty_and_the_addresses_are_gone_from_disk(daemon):
    def on_disk():
        data = b"".join(file.read_bytes() for file in daemon.dir.glob("state.*"))
        return key(POOL[0]).to_bytes(8, "little") in data or b"198.51.100" in data

    windows = "".join(f"[windows.{name}]\nseconds = {n}\n" for name, n in (("hour", 2), ("day", 4), ("week", 8)))
    daemon.configure(f"{windows}[bans]\ntiers = [2]").start().fail(POOL)
    assert on_disk()
    assert daemon.difficulty(POOL[0])["level"]
    wait_for(lambda: not on_disk(), timeout=20)
    assert daemon.json("table")["entries"] == []
    assert daemon.status()["addresses"] == 0
