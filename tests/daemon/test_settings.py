"""`heartauth lock` and `heartauth reload`."""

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
    assert desk.status()["devices"][0]["reason"] == "vouched for by the password"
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
