"""Drop-ins, groups, and settings that differ by user."""

import asyncio
import grp
import os
import pwd
import re
import threading
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.common import edits
from heartauthd.common.config import Config, load_config
from heartauthd.common.errors import BadInput
from heartauthd.common.settings import OwnTables, PresenceTable, TrustTable
from heartauthd.daemon import memberships
from heartauthd.install.lock_setting import reasons_on, switching
from heartauthd.sensing.loading import settings_of
from heartauthd.trust.events import Settings
from heartauthd.trust.reasons import Why

PROJECT = Path(__file__).parents[2]
PAGE = (PROJECT / "docs/settings.md").read_text()
FIRST, BY_USER, DROP_IN = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def nss(monkeypatch):
    """Each user's groups; the first is their primary one. `answers` can make a look-up hang."""
    gids = {"staff": 1, "admins": 2, "lab": 3, "guests": 4}
    users = {"alice": ["staff", "admins"], "bob": ["admins"], "eve": ["guests"]}
    (answers := threading.Event()).set()

    def group(name):
        answers.wait()
        return SimpleNamespace(gr_gid=gids[name], gr_mem=[])

    monkeypatch.setattr(grp, "getgrnam", group)
    monkeypatch.setattr(pwd, "getpwnam", lambda name: SimpleNamespace(pw_gid=gids[users[name][0]]))
    monkeypatch.setattr(
        os, "getgrouplist", lambda name, gid: [gid, *(gids.get(g) for g in users[name][1:])]
    )
    yield SimpleNamespace(gids=gids, users=users, answers=answers)
    answers.set()


@pytest.fixture
def write(tmp_path):
    def write(main, drop_ins=()):
        (tmp_path / "config.d").mkdir(exist_ok=True)
        for name, text in dict(drop_ins).items():
            (tmp_path / "config.d" / name).write_text(text)
        if main is not None:
            (tmp_path / "config.toml").write_text(main)
        return tmp_path / "config.toml"

    return write


def test_the_manual_lists_every_key_with_its_default():
    rows = re.findall(r"^\| `\[(\w+)\]` \| `(\w+)` \| (?:`(.*?)`|everybody) \|", PAGE, re.MULTILINE)
    listed = {(table, key): msgspec.json.decode(value or "null") for table, key, value in rows}
    tables = msgspec.json.decode(msgspec.json.encode(Config()))
    assert listed == {(t, key): value for t in tables for key, value in tables[t].items()}
    man = (PROJECT / "man/heartauthd.8").read_text()
    assert all(f".B [{table}] {key}" in man for table, key in listed)
    assert settings_of(Config(), "alice") == Settings()


def test_the_manuals_drop_in(nss, write):
    config = load_config(write(FIRST, {"20-lab.toml": DROP_IN}))
    assert config.lock.users == ("alice", "@staff", "@lab") and config.trust.password_hours == 4


def test_the_manuals_settings_for_a_user_and_a_group(nss, write):
    config = load_config(write(BY_USER))
    assert [settings_of(config, user) for user in nss.users] == [
        Settings(
            OwnTables(
                TrustTable(heart_alone=False, password_hours=24),
                presence=PresenceTable(walking=False),
            )
        ),
        Settings(OwnTables(TrustTable(heart_alone=False, password_hours=8))),
        Settings(block_reason=Why.EXCLUDED),
    ]


@pytest.mark.parametrize("order", [("staff", "admins"), ("admins", "staff")])
def test_the_later_group_wins_and_lists_add_up(nss, write, order):
    text = "".join(
        f'[for."@{group}".pam]\ntap_wait_s = {place}\ntap_services = ["{group}"]\n'
        for place, group in enumerate(order)
    )
    own = load_config(write(text + '[pam]\ntap_services = ["all"]')).for_user("alice")
    assert own.pam.tap_wait_s == 1 and own.pam.tap_services == ("all", *order)


def test_drop_ins_count_in_order_with_no_main_file_and_leftovers_do_not(write):
    leftovers = ("z.toml~", "z.toml.dpkg-old", "z.toml.rpmnew", ".z.toml", ".#z.toml", "#z.toml")
    files = {f"{n}.toml": f"trust.password_hours = {n}" for n in (9, 10)}
    files["10.toml"] += "\ntrust.learn = false"
    trust = load_config(write(None, files | dict.fromkeys(leftovers, "["))).trust
    assert (trust.password_hours, trust.learn) == (9, False)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        *(
            (f"trust.password_hours = {bad}", "trust.password_hours")
            for bad in ("nan", "inf", "0", "-1", "721", "'8'", "true")
        ),
        ("for.bob.trust.password_hours = nan", 'for."bob".trust.password_hours'),
        ("for.bob.trust.level = 'strict'", 'for."bob".trust.level'),
        ("for.bob.lock.users = []", "`lock`"),
        ("for.bob = 3", 'for."bob"'),
        ("enroll.users = 'bob'", "enroll.users"),
        ("trust.heart_alon = false", "heart_alon"),
        ("memberships = {}", "memberships"),
        ("lock.users = [2026-01-01]", "lock.users"),
        ("[trust", "line 1|end of document"),
    ],
)
def test_an_error_names_the_file_and_the_key_even_if_a_later_file_hides_it(write, text, key):
    with pytest.raises(BadInput, match=f"config.d/a.toml: .*({key})"):
        load_config(write("", {"a.toml": text, "b.toml": "trust.password_hours = 1"}))


KEYS = ["lock", "enroll", "for", "trust", "pam", "users", "@staff", "@\0", "alice", "learn"]
VALUES = st.recursive(
    st.booleans() | st.floats() | st.lists(st.sampled_from(KEYS), max_size=2),
    lambda inner: st.dictionaries(st.sampled_from(KEYS), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=60, derandomize=True)
@given(st.lists(st.dictionaries(st.sampled_from(KEYS[:5]), VALUES, max_size=1), min_size=2))
def test_any_files_are_refused_or_give_settings(write, tables):
    main, drop_in, *_ = map(tomlkit.dumps, tables)
    try:
        config = load_config(write(main, {"a.toml": drop_in}))
    except BadInput as error:
        assert ".toml: " in error.cause
    else:
        assert settings_of(config, "alice").own.trust.password_hours == 72


@pytest.mark.parametrize(
    ("text", "safe"),
    [
        ('lock.users = ["@admins"]', Settings(locks=True)),
        ('enroll.users = ["@admins"]', Settings(block_reason=Why.GROUPS_UNKNOWN)),
        ('enroll.users = ["@admins", "@staff"]', Settings()),
        ('for."@admins".trust.heart_alone = false', Settings(block_reason=Why.GROUPS_UNKNOWN)),
    ],
)
def test_a_group_that_is_misspelt_or_in_a_directory_that_is_down_lets_nobody_off(
    nss, write, text, safe
):
    del nss.gids["admins"]
    assert settings_of(load_config(write(text)), "alice") == safe


async def test_the_daemon_follows_the_groups_and_never_waits_long(nss, write, monkeypatch):
    config, seen = load_config(write('enroll.users = ["@staff"]')), []
    kept = memberships.Memberships(lambda: config, lambda now: seen.append(now.admits("eve")))
    await kept.add(["eve"])
    nss.users["eve"].append("staff")
    monkeypatch.setattr(memberships, "EVERY_S", 0)
    kept.keep_current()
    while len(seen) < 2:
        await asyncio.sleep(0.01)
    nss.answers.clear()
    monkeypatch.setattr(memberships, "ANSWER_S", 0.01)
    for _ in range(5):
        await kept.refresh()
    assert seen == [False, *[True] * 5, None] and "@staff" in kept.fault


def test_switching_the_lock_edits_no_drop_in_and_tells_what_keeps_it_on(nss, write, tmp_path):
    path = write('lock.users = ["alice"]', {"a.toml": (text := 'lock.users = ["@admins", "eve"]')})
    assert not switching(path, "bob", on=True) and not switching(path, "eve", on=False)
    edits.apply(switching(path, "alice", on=False))
    drop_in = tmp_path / "config.d/a.toml"
    assert drop_in.read_text() == text and "alice" not in path.read_text()
    assert reasons_on(path, "alice") == [f"{drop_in} names the group @admins, which they are in"]
    assert reasons_on(path, "eve") == [f"{drop_in} names them"]
