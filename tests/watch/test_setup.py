"""`enroll` and `remove` with a watch, through real bleak and an emulated BlueZ."""

import base64
import dataclasses
import json
import subprocess

import msgspec
import pytest

from heartauthd.common.locations import Home
from heartauthd.store.database import Database
from heartauthd.store.enrolments import Enrolments
from tests.install.test_first_run import root  # noqa: F401
from tests.rigs.bangle_owner import code_on, run_and_pair
from tests.rigs.programs import eventually
from tests.rigs.wrists import Wrist

ENROL = ("enroll", "alice", "--yes")
AS_ALICE = {"env": {"SUDO_USER": "alice"}}


@pytest.fixture
def watch(heartauth, bluez, watches):
    yield bluez.bring(watches(Wrist.simulated()))
    heartauth.stop_all()  # Before the bus goes.


@pytest.fixture
def at_a_terminal(heartauth, watch):
    def enrol(*answers, add=(), code=0):
        return run_and_pair(heartauth, watch, "enroll", "alice", *add, answers=answers, code=code)

    return enrol


def enrolments(heartauth):
    return Enrolments(Database(Home.at(heartauth.home)))


def test_from_enrolment_to_removal_no_bond_is_made_and_no_secret_shown(heartauth, watch, tmp_path):
    watch.store("clock.app.js", "print('tick')")
    said = run_and_pair(heartauth, watch, *ENROL, "--verbose")
    assert "s of PPG" in said and not watch.pairings and not watch.programmable
    assert heartauth.json("list")[0]["can"]["keeps_wear"]

    heartauth("record", tmp_path / "wrist.csv", "--duration", "30", **AS_ALICE)
    assert (tmp_path / "wrist.csv").read_text().startswith("time,ppg,acc,acc_x,acc_y,acc_z")
    assert heartauth.json("verify", "alice", code=None)["score"] is not None

    stored = watch.run(f'require("Storage").read("{watch.files()[-1]}")')
    (description,) = enrolments(heartauth).describe("alice")
    secret = description.device.secret
    assert base64.b64decode(stored) == secret
    said += heartauth("list", "--json").stdout + repr(description)
    kept = b"".join(file.read_bytes() for file in heartauth.home.rglob("*") if file.is_file())
    for form in (secret, stored.encode(), secret.hex().encode(), repr(secret).encode()):
        assert form not in said.encode() + kept

    assert "Took heartauth's program off" in heartauth("remove", "alice").stdout
    assert not watch.files() and watch.run('require("Storage").read("clock.app.js")')


def test_start_sets_it_all_up_and_monitor_follows_it(heartauth, watch, root):  # noqa: F811
    said = run_and_pair(heartauth, watch, "start", "--yes", "--root", root)
    assert "enabled for login, swaylock" in said
    assert "FAULT" not in said and heartauth.json("status")["lock"]
    watch.speed = 4
    changes = map(json.loads, heartauth.start("monitor", "--json").stdout)
    next(change for change in changes if change["state"] == "worn")
    watch.take_off()
    assert next(changes)["reason"] == "the watch has been off the wrist"


def test_nothing_is_stored_without_a_yes(heartauth, watch, at_a_terminal):
    assert "--yes" in heartauth("enroll", "alice", code=2).stderr
    said = at_a_terminal("n", code=2)
    assert '"Programmable" off' in said and "notifications" in said
    assert not watch.files() and not watch.cards and b"heartauthSetup" not in watch.received


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda w: w.set_programmable(False), '"Programmable" seems to be off'),
        (lambda w: w.set(env={"HWVERSION": 1, "VERSION": "2v29"}), "is a Bangle.js 1"),
        (lambda w: w.set(env={"HWVERSION": 2, "VERSION": "2v24.4"}), "too old: it has 2v24.4"),
        (lambda w: w.run('["bootupdate.js",".bootw"].map(require("Storage").erase)'), "Bootloader"),
    ],
    ids=["programmable", "model", "firmware", "boot code"],
)
def test_each_failure_names_its_cause(heartauth, watch, change, cause):
    change(watch)
    watch.change_app()
    assert cause in run_and_pair(heartauth, watch, *ENROL, code=5)
    assert not watch.files() and not watch.pairings


def test_a_killed_command_can_be_run_again_at_once(heartauth, watch, at_a_terminal):
    watch.speed, watch.interval_s = 1, 0.001
    enrolling = heartauth.start(*ENROL, stdin=subprocess.PIPE)
    eventually(lambda: code_on(watch))
    enrolling.kill()
    assert "without a template" in at_a_terminal("y", "")  # The minute is not demanded.
    assert len({card for card in watch.cards if "Type this" in card}) == 2


def test_the_passkey_in_the_owners_settings_is_asked_for(watch, at_a_terminal):
    watch.own_passkey = 123456
    assert "the passkey was wrong" in at_a_terminal("654321", code=5)
    assert "Enrolled" in at_a_terminal("123 456", "y", "n") and watch.authenticated


def test_a_watch_of_protocol_1_is_told_how_to_go_on(heartauth, watch, at_a_terminal):
    at_a_terminal("y", "n")

    def without_secret(description):
        sensor = description.sensor
        sensor = dataclasses.replace(sensor, device=dataclasses.replace(sensor.device, secret=None))
        return msgspec.structs.replace(description, sensor=sensor)

    enrolments(heartauth).amend("alice", watch.address, without_secret)
    said = heartauth("test", "--duration", "2", code=6, **AS_ALICE).stderr
    assert "earlier release" in said and "`sudo heartauth enroll --add`" in said
    watch.set_programmable(True)
    at_a_terminal("y", "n", add=["--add"])
    watch.speed = 100
    heartauth("test", "--duration", "10", **AS_ALICE)


def test_a_watch_on_the_table_is_bound_and_a_later_sitting_adds_the_template(heartauth, watch):
    watch.take_off()
    assert "`verify` and `identify` will not work" in run_and_pair(heartauth, watch, *ENROL)
    watch.wear(Wrist.simulated())
    said = heartauth(*ENROL, "--add")
    assert "s of PPG" in said.stdout and "code" not in said.stderr
    watch.take_off()
    assert "stays as it was" in heartauth(*ENROL, "--add").stdout

    watch.in_range = False  # A lost watch can be removed too.
    assert "by hand" in heartauth("remove", "alice").stdout and heartauth.json("list") == []
