"""`enroll` and `remove` with a watch, through real bleak and an emulated BlueZ."""

import json
import os
import pty
import re
import sys

import pytest

from heartauthd.bluetooth.bangle import program
from heartauthd.brokers import records
from tests.install.test_first_run import root  # noqa: F401
from tests.rigs.band import AttError
from tests.rigs.bangle_owner import passkey_on, run_and_pair
from tests.rigs.programs import eventually
from tests.rigs.wrists import Wrist
from tests.watch.conftest import store

ENROL = ("enroll", "alice", "--yes")
OWNERS = {"clock.app.js": "print('tick')", "setting.json": '{"timeout":10}'}


@pytest.fixture
def watch(heartauth, bluez, watches):
    yield bluez.bring(watches())
    heartauth.stop_all()  # Before the bus goes.


@pytest.fixture
def broker(heartauth, bluez, tmp_path):
    bluez.storage, socket = tmp_path / "bluetooth", heartauth.home / "records.sock"
    heartauth.home.mkdir(exist_ok=True)
    options = ("--socket", socket, "--bluetooth", bluez.storage)
    heartauth.start("-m", records.__name__, *options, program=sys.executable)
    eventually(socket.exists)


def contents(watch):
    return {name: watch.run(f'require("Storage").read("{name}")') for name in watch.files()}


def test_from_enrolment_to_removal_the_owners_files_stay(heartauth, watch, broker, tmp_path):
    for name, text in OWNERS.items():
        watch.run(f'require("Storage").write("{name}",{program.quoted(text.encode())})')
    said = run_and_pair(heartauth, watch, *ENROL)
    assert "s of PPG" in said and watch.pairings == 1 and watch.authenticated and watch.closed
    assert contents(watch).items() > OWNERS.items()
    assert heartauth.json("list")[0]["can"]["keeps_wear"]

    as_alice = {"env": {"SUDO_USER": "alice"}}
    # The real pulse is unclear in places: 30 s of it may be too little for a score, but 60 s do.
    heartauth("record", tmp_path / "wrist.csv", "--duration", "60", **as_alice)
    assert (tmp_path / "wrist.csv").read_text().startswith("time,ppg,acc,acc_x,acc_y,acc_z")
    assert re.search(r"rate \d+ bpm", heartauth("test", "--duration", "60", **as_alice).stdout)
    for source in ("ble", tmp_path / "wrist.csv"):
        verdict = heartauth.json("verify", "alice", "--source", source, code=None)
        assert verdict["score"] is not None, verdict

    assert "Took heartauth's program off" in heartauth("remove", "alice").stdout
    assert contents(watch) == OWNERS and eventually(lambda: not watch.closed)


def test_start_sets_it_all_up_and_monitor_follows_it(heartauth, watch, root):  # noqa: F811
    said = run_and_pair(heartauth, watch, "start", "--yes", "--root", root)
    assert "None is needed" in said and "enabled for login, swaylock" in said
    assert "FAULT" not in said and heartauth.json("status")["lock"]
    watch.speed = 4
    changes = map(json.loads, heartauth.start("monitor", "--json").stdout)
    next(change for change in changes if change["state"] == "worn")
    watch.take_off()
    assert next(changes)["reason"] == "the watch has been off the wrist"


def test_nothing_is_stored_without_a_yes(heartauth, watch):
    assert "--yes" in heartauth("enroll", "alice", code=2).stderr
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"n\n")
    assert "Go ahead? [Y/n]" in heartauth("enroll", "alice", stdin=terminal, code=2).stderr
    for descriptor in (keyboard, terminal):
        os.close(descriptor)
    assert not watch.files() and not watch.pairings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda w: setattr(w, "programmable", False), '"Programmable" seems to be off'),
        (lambda w: w.set(env={"HWVERSION": 1, "VERSION": "2v29"}), "is a Bangle.js 1"),
        (lambda w: w.set(env={"HWVERSION": 2, "VERSION": "2v18.4"}), "too old: it has 2v18.4"),
        (lambda w: setattr(w, "in_range", False), "while a phone is connected to it"),
    ],
    ids=["programmable", "model", "firmware", "phone"],
)
def test_each_failure_names_its_cause(heartauth, watch, change, cause):
    change(watch)
    watch.change_app()
    assert cause in run_and_pair(heartauth, watch, *ENROL, code=5)
    assert not watch.files() and not watch.pairings


def test_a_cut_upload_and_a_wrong_passkey_leave_a_watch_that_can_be_set_up(heartauth, watch):
    watch.speed = 1
    enrolling = heartauth.start(*ENROL)
    eventually(lambda: "heartauth.new" in watch.files())
    enrolling.kill()
    watch.drop_link()
    watch.change_app()
    assert watch.files() == ["heartauth.new"] and watch.security is None
    watch.speed = 100
    said = run_and_pair(heartauth, watch, *ENROL, passkeys=["000000"], code=5)
    assert "the passkey was not the one" in said and eventually(lambda: watch.closed)
    assert "six digits was typed" in run_and_pair(heartauth, watch, *ENROL, passkeys=["?"], code=2)
    assert "Enrolled" in run_and_pair(heartauth, watch, *ENROL)
    assert "heartauth.new" not in watch.files()


@pytest.mark.parametrize("own_passkey", [None, 123456])
def test_a_bond_from_before_is_made_anew_with_the_programs_passkey(
    heartauth, bluez, watch, own_passkey
):
    """One made with no passkey, or with the fixed one of its settings, which a listener breaks."""
    watch.own_passkey = own_passkey
    if not own_passkey:
        bluez.run(bluez.set_bond, watch, True)
    run_and_pair(heartauth, watch, *ENROL, passkeys=["123456"] if own_passkey else [])
    assert watch.authenticated and watch.pairings == 1 + bool(own_passkey)
    assert any(card.startswith("Pairing") for card in watch.cards) and not passkey_on(watch)


def test_a_first_link_that_fails_leaves_no_bond_without_a_passkey(heartauth, watch, monkeypatch):
    """It looks like a closed console, so a watch that asks for no passkey yet is paired."""
    write, failing = watch.write, {1}

    def unlucky(uuid, data):
        if watch.connections in failing:
            raise AttError(None)
        write(uuid, data)

    monkeypatch.setattr(watch, "write", unlucky)
    heartauth("enroll", "alice", code=2)
    assert watch.pairings == 1 and not watch.bonded
    failing.add(watch.connections + 1)
    assert "Enrolled" in run_and_pair(heartauth, watch, *ENROL) and watch.authenticated


def test_an_adapter_without_secure_connections_is_refused(heartauth, watch, broker, monkeypatch):
    monkeypatch.setattr(type(watch), "secure_connections", False)
    assert "without LE Secure Connections" in run_and_pair(heartauth, watch, *ENROL, code=5)
    assert not watch.bonded and heartauth.json("list") == []


def test_a_poor_pulse_binds_it_and_a_later_good_one_adds_the_template(heartauth, watch):
    watch.take_off()
    watch.wear(Wrist.noise(counts=2))
    assert "is not on a wrist" in run_and_pair(heartauth, watch, *ENROL, code=3)
    watch.wear(Wrist.noise(counts=200))
    assert "`verify` and `identify` will not work" in heartauth(*ENROL).stdout
    assert "too unclear" in heartauth.json("verify", "alice", code=3)["reason"]
    watch.wear(Wrist.seated())
    assert "s of PPG" in heartauth(*ENROL, "--add").stdout
    watch.wear(Wrist.noise(counts=200))
    assert "stays as it was" in heartauth(*ENROL, "--add").stdout
    assert heartauth.json("list")[0]["sittings"] == 1 and watch.pairings == 1

    watch.in_range = False  # A lost watch can be removed too.
    assert "App Loader" in heartauth("remove", "alice").stdout and heartauth.json("list") == []


def test_an_earlier_program_is_updated_and_a_later_one_is_left(heartauth, watch):
    run_and_pair(heartauth, watch, *ENROL)
    current = program.current()
    for version, expected in ((0, current.version), (99, 99)):
        number = b"VERSION = %d;"
        store(watch, current.code.replace(number % current.version, number % version))
        heartauth("test", "--duration", "2", env={"SUDO_USER": "alice"})
        assert f"VERSION = {expected};" in contents(watch)["heartauth.code"]

    watch.run('require("Storage").write("heartauth.m.00000000","1")')
    assert "another machine uses it" in heartauth("remove", "alice").stdout
    assert "heartauth.code" in watch.files()
