"""A bond that anyone made anew, and an account that root has barred."""

import subprocess
import sys

import pytest

from heartauthd.brokers import records
from tests.daemon.conftest import USER
from tests.rigs.accounts import HASH, Accounts, with_etc
from tests.rigs.polar import H10
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


@pytest.fixture
def start_broker(heartauth, bluez, tmp_path):
    bluez.storage, socket = tmp_path / "bluetooth", heartauth.home / "records.sock"

    def start():
        heartauth.home.mkdir(exist_ok=True)
        options = ("--socket", socket, "--bluetooth", bluez.storage)
        process = heartauth.start("-m", records.__name__, *options, program=sys.executable)
        eventually(socket.exists)
        return process

    return start


def pair_anew(desk):
    bluez = desk.band.carrier
    for bonded in (False, True):
        bluez.run(bluez.set_bond, desk.band, bonded)
    desk.band.drop_link()


def refused_until_root_binds_it(desk):
    eventually(lambda: "bond" in desk.status()["reason"])
    desk.restart()
    eventually(lambda: "new bond" in desk.status()["reason"])
    assert desk.login(USER, "secret") and not desk.unlocks()
    pairings, desk.band.speed = desk.band.pairings, 15
    desk.heartauth("enroll", USER, "--add")
    assert desk.band.pairings == pairings + 1
    assert eventually(desk.unlocks)


def test_a_bond_made_anew_while_no_daemon_runs(start_broker, desk):
    start_broker()
    desk = desk(H10(Wearer.simulated("alice")))
    desk.restart(lambda: pair_anew(desk))
    refused_until_root_binds_it(desk)


def test_a_bond_made_anew_under_a_daemon_with_no_broker(strap_desk):
    strap_desk.wait_for("trusted")
    pair_anew(strap_desk)
    refused_until_root_binds_it(strap_desk)


def test_a_bond_from_before_the_broker_is_kept_and_pinned(start_broker, desk):
    desk = desk(H10(Wearer.simulated("alice")))
    broker = start_broker()
    desk.restart()
    assert eventually(desk.unlocks) and desk.band.pairings == 1
    desk.restart(lambda: pair_anew(desk))
    eventually(lambda: "new bond" in desk.status()["reason"])

    broker.kill()
    (desk.heartauth.home / "records.sock").unlink()
    eventually(lambda: "cannot be checked" in desk.status()["reason"])


def test_only_the_keys_make_the_digest(tmp_path):
    address = "A0:9E:1A:00:00:01"

    def digest(text):
        (file := tmp_path / "adapter" / address / "info").parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        return records.bond(tmp_path, address)

    first = digest("[General]\nName=a\n[SlaveLongTermKey]\nKey=AB12\n")
    both = "[PeripheralLongTermKey]\nEDiv=0\nKey=AB12\n[SlaveLongTermKey]\nKey=AB12\n"
    assert first and "AB12" not in first.upper()
    assert digest(f"[General]\nName=b\n{both}[IdentityResolvingKey]\nKey=FF\n") == first
    assert digest("[LongTermKey]\nKey=AB13\n") != first
    assert digest("[General]\nName=[LongTermKey]\nKey=AB12\n") == ""
    with pytest.raises(ValueError):
        records.bond(tmp_path, "../*")


@pytest.mark.parametrize(
    ("state", "bar"),
    [
        ({}, ""),
        ({"hash_": "!"}, ""),
        ({"hash_": f"!{HASH}"}, "locked"),
        ({"expires": 1}, "expired"),
    ],
)
def test_the_broker_finds_a_barred_account(tmp_path, state, bar, as_root):
    (accounts := Accounts(tmp_path, tmp_path / "etc")).reset(**state)
    code = f"from {records.__name__} import account; print(account('alice'), account('none'))"
    said = subprocess.check_output(with_etc(accounts.etc, sys.executable, "-c", code), text=True)
    assert said.strip() == bar
