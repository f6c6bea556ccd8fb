"""A real recording, emulated BlueZ, real bleak, the daemon's process, real libpam."""

import signal

from tests.daemon.conftest import USER
from tests.rigs.angel import Angel
from tests.rigs.polar import H10, VeritySense
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


def test_a_wristband_from_the_password_to_the_lock(desk, corpora):
    desk = desk(Angel(Wearer.recorded(corpora / "wrist-days/S02-stress.zip", 120)))
    desk.wait_for("worn")
    before = eventually(lambda: "needed once" in (outcome := desk.unlocks()).said and [outcome])[0]
    assert not before and before.asked_password
    assert desk.status()["devices"][0]["state"] == "worn"  # Nor did the wrong password vouch.

    desk.vouch()
    assert not eventually(desk.unlocks).asked_password
    assert "remote" in desk.unlocks(rhost="192.0.2.1").said
    assert not desk.login("daemon")

    desk.daemon.send_signal(signal.SIGSTOP)
    hung = desk.unlocks()
    desk.daemon.send_signal(signal.SIGCONT)
    assert not hung and "does not answer" in hung.said
    assert eventually(desk.unlocks)
    assert desk.logind.locked == []

    desk.band.leave()
    eventually(lambda: not desk.unlocks())
    eventually(lambda: desk.logind.locked)
    assert desk.login(USER, "secret").asked_password
    assert not desk.unlocks()

    desk.band.in_range = True
    desk.vouch()
    assert desk.logind.locked == [
        desk.session
    ]  # Typing the password without the band locked nothing.
    desk.daemon.kill()
    eventually(lambda: len(desk.logind.locked) == 2)
    assert not desk.unlocks()

    desk.daemon = desk.heartauth.start_daemon()
    desk.wait_for("worn")
    assert not desk.unlocks()  # A restart needs the password again.
    desk.vouch()
    desk.daemon.terminate()
    assert desk.daemon.wait(30) == 0
    assert len(desk.logind.locked) == 3
    assert not desk.unlocks()
    assert desk.login(USER, "secret")


def test_a_chest_strap_unlocks_for_its_owner_alone(desk, corpora):
    desk = desk(H10(Wearer.recorded(corpora / "mit-bih/100.hea")))
    assert not eventually(desk.unlocks).asked_password
    assert desk.heartauth.json("verify", USER)["decision"] == "match"

    desk.band.wear(Wearer.recorded(corpora / "mit-bih/103.hea"))
    eventually(lambda: desk.logind.locked)
    desk.wait_for("worn")
    assert not desk.unlocks()
    desk.heartauth("verify", USER, code=1)


def test_an_armband_needs_a_vouch(desk, corpora):
    desk = desk(VeritySense(Wearer.recorded(corpora / "wrist-days/S02-stress.zip", 120)))
    desk.band.speed = 15
    desk.heartauth("verify", USER, "--level", "lenient")
    assert not desk.unlocks()  # A match of a pulse wave opens nothing.
    desk.band.speed = 4
    desk.vouch()
    assert eventually(desk.unlocks)

    desk.band.speed = 15
    desk.band.wear(Wearer.recorded(corpora / "wrist-days/S04-stress.zip", 300))
    desk.heartauth("verify", USER, "--level", "lenient", code=1)
