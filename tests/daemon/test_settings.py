"""`heartauth lock` and `heartauth reload`."""

import os
import pwd
import shutil
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common import edits
from heartauthd.common.config import load_config
from heartauthd.common.vocabulary import Kind
from heartauthd.install.lock_setting import switching
from tests.daemon.conftest import USER
from tests.rigs.polar import VeritySense
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer

FILES = [
    "",
    "# Ours.\n[trust]\nlearn = false  # Why not.\n",
    '[lock]  # Who.\nusers = [\n  "bob",  # At the window.\n]\n\n[pam]\nfirst_login = true',
    'lock.users = ["bob"]  # Dotted.\n',
    "lock = {}  # Inline.\r\n",
    "\ufeff[lock]\n# Nobody yet.\n",
]


@given(
    st.sampled_from(FILES), st.text(st.characters(codec="utf-8"), min_size=1).filter("bob".__ne__)
)
def test_switching_keeps_the_comments_and_every_other_setting(tmp_path, text, user):
    (path := tmp_path / "config.toml").write_bytes(text.encode())
    before = load_config(path)
    edits.apply(switching(path, user, on=True))
    assert load_config(path).lock.users == (*before.lock.users, user)
    assert not switching(path, user, on=True)
    edits.apply(switching(path, user, on=False))
    assert load_config(path) == before
    comments = [line[line.index("#") :] for line in text.splitlines() if "#" in line]
    assert all(comment in path.read_text() for comment in comments)


def test_a_file_saved_as_utf_16_is_switched_too(tmp_path):
    (path := tmp_path / "config.toml").write_text("# Zoë's.\n[lock]\n", encoding="utf-16")
    edits.apply(switching(path, "alice", on=True))
    assert load_config(path).lock.users == ("alice",)
    assert "# Zoë's." in path.read_text(encoding="utf-8")


@pytest.mark.parametrize("text", ["[lock", "[lock]\nusers = 3"])
def test_a_bad_file_is_named_and_left_alone(heartauth, text):
    heartauth.configure(text)
    assert "config.toml" in heartauth("lock", "on", code=2).stderr
    assert (heartauth.home / "config.toml").read_text() == text


def test_commands_at_once_lose_no_name(heartauth):
    names = sorted(account.pw_name for account in pwd.getpwall())[:8]
    heartauth.configure("# A long file takes long enough to edit.\n" * 500)
    commands = [heartauth.start("lock", "on", name) for name in names]
    assert [command.wait() for command in commands] == [0] * len(names)
    assert sorted(load_config(heartauth.home / "config.toml").lock.users) == names
    assert [path.name for path in heartauth.home.iterdir()] == ["config.toml"]


def test_an_unknown_user_draws_a_warning_and_an_unknown_group_is_refused(heartauth):
    for words in ("passkeys off", "lock off", "lock on"):
        assert "no user 'no-such'" in heartauth(*words.split(), "no-such").stderr
    assert "no group '@no-such'" in heartauth("lock", "on", "@no-such", code=2).stderr
    written = (heartauth.home / "config.toml").read_text()
    assert '"no-such"' in written and "@no-such" not in written


def test_a_name_that_the_machine_has_lost_can_be_taken_out(heartauth):
    heartauth.configure('lock.users = ["alcie"]')
    heartauth("lock", "off", "alcie")
    assert not load_config(heartauth.home / "config.toml").lock.users


def many_files(folder, count, text):
    folder.mkdir()
    for number in range(count):
        (folder / f"{number}.toml").write_text(text)


# The name of a file, how it is made or its text, and what is said of it.
UNUSABLE = [
    ("config.toml", lambda path: path.symlink_to("gone"), "a link to gone, which is not there"),
    ("config.d", lambda path: path.symlink_to("gone"), "a link to gone, which is not there"),
    ("config.d", "", "Not a directory"),
    ("config.toml", "trust.level = 'STRICT'", "The choices are: strict, standard, lenient"),
    ("config.toml", "for.bob.pam.first = true", "The choices are: tap_services, first_login"),
    ("config.toml", "a." * 17_000 + "a = 1", "at most 16 dotted parts"),
    ("config.toml", "[" + "'a' . " * 17_000 + "a]", "at most 16 dotted parts"),
    ("config.toml", "a = " + "[" * 17_000, "nested too deeply"),
    ("config.toml", "pam.tap_wait_s = " + "9" * 5000, "too many digits"),
    ("config.toml", "pam.tap_wait_s = 0x" + "f" * 5000, "pam.tap_wait_s"),
    ("config.toml", "#" * 300_000, "larger than 256 KiB"),
    ("config.d", lambda path: many_files(path, 3, "#" * 100_000), "larger than 256 KiB"),
    ("config.d", lambda path: many_files(path, 300, ""), "at most 256"),
    ("config.toml", os.mkfifo, "not a regular file"),
]


def test_a_reload_refuses_settings_that_are_gone_or_past_a_limit(heartauth):
    heartauth.configure('lock.users = ["alice"]')
    heartauth.start_daemon()
    (heartauth.home / "config.toml").unlink()
    for name, make, said in UNUSABLE:
        path = heartauth.home / name
        make(path) if callable(make) else path.write_text(make)
        error = heartauth.ask(op="reload")["data"]
        assert error["code"] == 2 and said in error["cause"]
        assert heartauth.ask(op="hello")["data"]["lock_users"] == ["alice"]
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    (heartauth.home / "config.toml").symlink_to(os.devnull)
    heartauth("reload")


def test_a_misspelt_group_is_named_and_takes_the_safe_side(strap_desk):
    strap_desk.heartauth.configure('lock.users = ["@staf", "alcie"]')
    said = strap_desk.heartauth("reload").stderr
    assert "no group '@staf'" in said and "no user 'alcie'" in said
    status = strap_desk.status()
    assert status["lock"] and "@staf" in status["warnings"][0]


def test_the_lock_is_switched_without_ending_the_wear(desk):
    desk = desk(VeritySense(Wearer.simulated("alice", Kind.PPG)), config="")
    desk.vouch()
    desk.heartauth("lock", "on")
    assert tomllib.loads((desk.heartauth.home / "config.toml").read_text())["lock"]["users"] == [
        USER
    ]
    desk.band.walk(True)
    eventually(lambda: desk.logind.locked)
    desk.heartauth("lock", "off")
    assert desk.status()["devices"][0]["reason_code"] == "vouched"
    desk.daemon.terminate()
    assert desk.daemon.wait(30) == 0 and len(desk.logind.locked) == 1


def test_a_reload_takes_good_settings_and_keeps_them_over_bad_ones(armband_desk):
    desk = armband_desk
    desk.vouch()
    eventually(desk.unlocks)
    desk.heartauth.configure("[presence]\nalways_tap = true")
    desk.heartauth("reload")
    assert "double tap" in desk.unlocks().said
    desk.heartauth.configure("[presence]\nalways_tap = 7")
    assert "earlier settings" in desk.heartauth("reload", code=2).stderr
    assert "double tap" in desk.unlocks().said
    assert desk.status()["devices"][0]["state"] == "trusted"
    desk.heartauth.home.parent.chmod(0o755)
    desk.heartauth.home.chmod(0o755)
    assert desk.heartauth.ask(uid=1000, op="reload")["data"]["code"] == 6
