"""Ways in that must stay shut."""

import subprocess
import sys
from dataclasses import replace

import msgspec
import pytest

from heartauthd.common.locations import Home
from heartauthd.common.vocabulary import Kind
from heartauthd.matching.background import file_name, load_background
from heartauthd.sources.simulator import SimulatedPerson, simulate
from heartauthd.store import accounts as store
from heartauthd.store.database import Database
from heartauthd.store.enrolments import Enrolments
from tests.daemon.conftest import LOCK, USER
from tests.rigs.accounts import HASH, Accounts, with_etc
from tests.rigs.dates import Date
from tests.rigs.polar import H10
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


def test_a_chance_tap_opens_nothing_for_someone_who_keeps_trying(seated):
    desk = seated(f"{LOCK}[pam]\ntap_wait_s = 0")
    desk.walk_to(-68)
    eventually(lambda: "weaker than at the desk" in desk.status()["reason"])
    for tried in ({"typed": "password"}, {}):
        for _ in range(12):
            assert desk.from_a_locker("unlock", service="swaylock", **tried).startswith("6")
        desk.band.double_tap()
        while desk.band.clock_s < desk.band.tapped_s + 8:
            assert desk.from_a_locker("unlock", service="swaylock", **tried).startswith("6")
    assert desk.device()["desk_dbm"] == -55


@pytest.mark.parametrize("method", ["acdct", "hrv", "a weak model"])
def test_a_second_factor_needs_the_owners_ecg_however_they_enrolled(desk, heartauth, method):
    if method == "a weak model":
        shipped, method = load_background("beats", Kind.ECG), "beats"
        weak = replace(shipped, record=msgspec.structs.replace(shipped.record, measured=()))
        (folder := heartauth.home / "backgrounds").mkdir(parents=True)
        (folder / file_name("beats", Kind.ECG)).write_bytes(weak.to_bytes())
    desk = desk(H10(Wearer.simulated("alice"), speed=40), method=method)
    login = heartauth.pam_service("login", "require")
    eventually(lambda: desk.from_a_locker("require").startswith("0"))
    assert not desk.unlocks()
    desk.band.wear(Wearer.simulated("mallory"))
    desk.band.speed = 10
    desk.let_pass(30)
    outcome = login(USER, "secret")
    assert not outcome and "does not match" in outcome.said


def test_one_wear_teaches_on_one_day_however_long_it_lasts(desk, heartauth, tmp_path):
    date, at_rest = Date(tmp_path), SimulatedPerson("alice", Kind.ECG)
    at_rest._beats_per_s *= 0.75  # Another pace is another moment.
    desk = desk(H10(Wearer.simulated("alice")), env=date.environment)

    def offers():
        return Enrolments(Database(Home.at(heartauth.home))).describe(USER)[0].offers

    desk.vouch()
    desk.band.speed = 15
    eventually(offers)
    date.move(21 * 3600)
    # From another time, or it would have the same noise, and be taken for a replay.
    heart = Wearer.of(replace(simulate("alice", Kind.ECG), read=at_rest.read), 3000, 900).heart
    desk.band.wear(replace(Wearer.simulated("alice"), heart=heart))
    assert eventually(lambda: (found := offers()) != (1,) and found) == (1, 1)
    assert "locked" not in desk.events()


@pytest.mark.parametrize("left", [b"", b"S", None])
def test_a_lost_database_exempts_nobody_from_a_second_factor(heartauth, left):
    store.Accounts(Database(home := Home.at(heartauth.home))).saved_state(USER)
    home.database.unlink() if left is None else home.database.write_bytes(left)
    daemon = heartauth.start(program="heartauthd")
    assert "Restore the key and the database" in daemon.stderr.readline() and daemon.wait(30) == 5
    assert home.database.read_bytes() == left if left is not None else not home.database.exists()


def test_with_no_broker_a_locked_account_stays_locked(seated, tmp_path):
    etc = Accounts(tmp_path, tmp_path / "etc").etc
    (etc / "passwd").write_text(f"{USER}:x:65534:65534::/:/bin/sh\n")
    desk = seated(f"{LOCK}[presence]\nunlock_on_return = true", through=with_etc(etc))

    def set_shadow(hash_, expires=""):
        (etc / "draft").write_text(f"{USER}:{hash_}:20000:0:99999:7::{expires}:\n")
        (etc / "draft").replace(etc / "shadow")

    set_shadow(f"!{HASH}")
    desk.walk_to(-55)
    eventually(lambda: desk.logind.locked and desk.status()["trusted"])
    desk.let_pass(8)
    assert "account is locked" in desk.unlocks().said and not desk.logind.unlocked
    set_shadow(HASH, expires=1)
    assert "account is expired" in desk.unlocks().said and not desk.logind.unlocked
    set_shadow(HASH)
    eventually(lambda: desk.logind.unlocked == [desk.session])


def test_with_no_broker_and_no_right_to_the_shadow_file_the_account_is_unknown(as_root):
    script = """if True:
        import asyncio, os, concurrent.futures.thread
        from heartauthd.brokers.asking import Records
        os.setuid(65534)
        try:
            print(asyncio.run(Records().account("root")))
        except Exception as error:
            print(error)
    """
    assert "cannot be told" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_root_is_refused_from_a_system_service_as_anyone_is(desk):
    desk = desk(H10(Wearer.simulated("alice")), user="root")
    eventually(desk.unlocks)
    desk.logind.callers_session = None
    assert "does not come from a login" in desk.unlocks().said


def test_a_locker_that_borrows_login_and_a_mosh_session_get_nothing(strap_desk):
    desk, logind = strap_desk, strap_desk.logind
    eventually(desk.unlocks)
    assert "pam enable login --on-enter" in desk.from_a_locker("unlock", service="login")
    assert desk.from_a_locker("unlock", service="login", after="enter").startswith("0")
    # These reach the lines of `login` by including its file.
    assert "pam enable mylock" in desk.from_a_locker("unlock", service="mylock", after="own-key")
    assert desk.from_a_locker("unlock", service="swaylock", after="own-key").startswith("0")

    logind.open_session("mosh", USER, remote=True, seat="", state="closing")
    logind.callers_session, logind.callers_slice = None, USER
    said = desk.heartauth.pam_service("sudo")(USER, on_prompt=desk.band.double_tap).said
    assert "cannot be told from your remote login" in said
