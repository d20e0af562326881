from tests.running import sentinel


def test_dropins_follow_the_config_and_spare_an_edited_file(tmp_path):
    (tmp_path / "sentinel.toml").write_text("[bans]\ntiers = [77]")
    command = ("--dir", tmp_path, "dropins", tmp_path / "fail2ban")
    jail = tmp_path / "fail2ban/jail.d/sentinel.conf"
    assert sentinel(*command).returncode == sentinel(*command).returncode == 0
    assert f"{tmp_path}/bans.log" in jail.read_text()
    assert "= 77" in jail.read_text()
    jail.write_text("edited")
    assert (sentinel(*command).returncode, jail.read_text()) == (1, "edited")
    assert sentinel(*command, "--force").returncode == 0
    assert jail.read_text() != "edited"
