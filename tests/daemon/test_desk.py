"""Where and when a password counts, and when the daemon holds a device."""

from heartauthd.common.vocabulary import Kind
from tests.daemon.conftest import USER
from tests.rigs.angel import Angel
from tests.rigs.polar import VeritySense
from tests.rigs.programs import eventually
from tests.rigs.strength import strength_of
from tests.rigs.wearers import Wearer


def test_a_password_trusts_no_device_that_is_elsewhere_until_root_confirms_the_desk(
    desk, heartauth
):
    band = VeritySense(Wearer.simulated("alice", Kind.PPG))
    with strength_of(band, heartauth.home):
        desk = desk(band)
        desk.vouch()
        eventually(lambda: desk.device()["desk_dbm"] == -55)
        band.strength_dbm = -92
        desk.restart()
        eventually(lambda: desk.wait_for("worn")["strength_dbm"] == -92)
        vouch = heartauth.pam_service("vouching", action=None)
        eventually(lambda: vouch(USER, "secret") and desk.status()["password_code"] == "elsewhere")
        assert not desk.unlocks() and desk.device()["desk_dbm"] == -55
        assert "sudo heartauth desk" in heartauth("status").stdout

        assert band.address in heartauth("desk").stdout
        eventually(lambda: desk.device()["desk_dbm"] == -92)
        desk.vouch()
        assert eventually(desk.unlocks)
        desk.logind.change(desk.session, Remote=True)
        heartauth("desk", code=6)


def test_a_device_is_let_go_at_logout_and_the_password_of_the_next_login_counts(armband_desk):
    desk = armband_desk
    desk.vouch()
    desk.logind.change(desk.session, State="closing")
    eventually(lambda: not desk.band.connected)
    eventually(lambda: desk.status()["reason_code"] == "logged-out")
    assert not desk.logind.locked and not desk.status()["guarded"]
    desk.restart()  # No trust is left to resume.
    assert desk.status()["reason_code"] == "logged-out" and not desk.band.connected

    reply = desk.heartauth.connect()
    with reply:
        reply.sendall(b'{"v": 1, "op": "pam", "action": "vouch", "user": "%s"}\n' % USER.encode())
        assert reply.makefile().readline().startswith("0 ")
    desk.logind.change(desk.session, State="active")
    assert desk.wait_for("trusted")["reason_code"] == "vouched"


def test_a_command_has_the_device_connected_with_no_session(strap_desk):
    strap_desk.logind.change(strap_desk.session, State="closing")
    eventually(lambda: not strap_desk.band.connected)
    assert strap_desk.heartauth.json("verify")["decision"] == "match"


def test_whatever_takes_over_a_link_without_a_bond_inherits_no_trust(desk):
    desk = desk(Angel(Wearer.simulated("alice", Kind.PPG)))
    desk.vouch()
    assert eventually(desk.unlocks)
    desk.band.drop_link()
    eventually(lambda: desk.wait_for("worn")["reason_code"] == "unbonded-link")
    assert not desk.unlocks() and desk.status()["guarded"] and not desk.logind.locked
