"""GNOME with gdm, and Plasma with sddm, on a real system. It is slow, and not part of CI."""

import itertools
import time

import pytest

from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer
from tests.system.gnome import Gnome
from tests.system.office import UNLOCKED, until

HARDWARE = {"memory": "6G", "cpus": 2}
CONFIG = '[lock]\nusers = ["alice"]'


@pytest.fixture(scope="module")
def strap(office):
    return office.radio.bring(H10(Wearer.simulated("alice", duration_s=9000), speed=1))


@pytest.fixture(scope="module")
def gnome(office):
    return Gnome(office)


def test_install_and_enrol(office, strap):
    office.configure(CONFIG)
    office.apt("install /mnt/current/heartauth_*.deb")
    office.enrol("alice", strap)
    for service in ("gdm-password", "sddm", "kde", "polkit-1"):
        office.heartauth(f"pam enable {service} --yes")


def test_the_first_login_at_gdm_takes_the_password_and_vouches(office, gnome):
    office.run("systemctl start gdm")
    gnome.wait_for_greeter()
    assert "first login" in office.press_enter()
    gnome.type_password()
    office.wait_until_trusted()
    assert office.count("vouch") == 1


def test_a_lock_stays_until_a_key_is_pressed(office, gnome):
    before = office.decisions()
    gnome.lock()
    office.machine.move_pointer(0.3, 0.3)
    time.sleep(20)
    assert gnome.is_locked() and office.decisions() == before
    gnome.get_in()
    until(gnome.is_open)


def test_gnomes_own_polkit_prompt_takes_a_tap(office, gnome, strap):
    ask = "systemd-run --user --machine=alice@ pkexec touch /root/polkit"

    def passes():
        office.machine.press("esc")  # The prompt of an earlier try.
        return UNLOCKED in office.decision(lambda: office.run(ask), meanwhile=strap.keep_tapping)

    until(passes)
    until(lambda: office.machine.holds("test -e /root/polkit"))


def walk_off(strap, gnome):
    strap.walk(True)
    until(gnome.is_locked)
    strap.strength_dbm = -88
    strap.walk(False)


def test_walking_off_locks_and_only_being_back_unlocks(office, gnome, strap):
    until(lambda: office.device()["desk_dbm"])
    walk_off(strap, gnome)
    until(lambda: office.device()["strength_dbm"] == -88)
    assert "away" in office.press_enter()
    strap.strength_dbm = -55
    office.wait_until_trusted()
    assert gnome.is_locked()
    gnome.get_in()
    until(gnome.is_open)


def test_switching_back_at_gdm(office, gnome):
    gnome.lock()
    office.run(
        "busctl call org.gnome.DisplayManager /org/gnome/DisplayManager/LocalDisplayFactory"
        " org.gnome.DisplayManager.LocalDisplayFactory CreateTransientDisplay"
    )
    gnome.wait_for_greeter()
    gnome.get_in()
    until(gnome.is_open)


def test_coming_back_can_unlock_with_no_key(office, gnome, strap):
    office.run("printf '[presence]\\nunlock_on_return = true' >>/etc/heartauth/config.toml")
    office.run("systemctl restart heartauthd")
    until(gnome.is_locked)
    gnome.get_in()
    until(gnome.is_open)
    walk_off(strap, gnome)
    until(lambda: office.device()["strength_dbm"] == -88)
    assert gnome.is_locked()
    strap.strength_dbm = -55
    until(gnome.is_open)


def test_the_first_login_at_sddm_takes_the_password(office, gnome):
    office.run("systemctl stop gdm; loginctl terminate-user alice", check=False)
    until(lambda: not office.session(Seat="seat0"))
    office.run(
        "printf '[Theme]\\nCurrent=maldives\\n[Users]\\nReuseSession=true' >/etc/sddm.conf\n"
        "printf '[Last]\\nUser=alice\\nSession=/usr/share/wayland-sessions/plasma.desktop'"
        " >/var/lib/sddm/state.conf\n"
        "echo /usr/bin/sddm >/etc/X11/default-display-manager; systemctl start sddm"
    )
    gnome.wait_for_greeter()
    assert "first login" in office.press_enter()
    vouches = office.count("vouch")
    gnome.type_password()
    office.wait_until_trusted()
    assert office.count("vouch") == vouches + 1


def test_plasmas_locker_starts_pam_unasked_and_opens_only_on_enter(office, gnome):
    until(lambda: office.machine.holds("pgrep -u alice -x plasmashell"))
    office.run("sed -i '1i auth optional pam_exec.so /usr/bin/touch /tmp/kde' /etc/pam.d/kde")
    gnome.lock()
    shares = itertools.cycle((0.3, 0.5))
    until(
        lambda: (
            office.machine.move_pointer(next(shares), 0.3) or office.machine.holds("ls /tmp/kde")
        )
    )
    time.sleep(20)
    assert gnome.is_locked() and not office.decisions(service="kde")
    # The first key only shows the field, and that goes again after 10 s.
    until(lambda: UNLOCKED in office.press_enter(again_s=4))
    until(gnome.is_open)


def test_the_password_vouches_at_plasmas_locker(office, gnome):
    office.need_the_password()
    gnome.lock()
    office.vouch_at("kde")
    until(gnome.is_open)


def test_switching_back_at_sddm(office, gnome):
    office.run(
        "busctl call org.freedesktop.DisplayManager /org/freedesktop/DisplayManager/Seat0"
        " org.freedesktop.DisplayManager.Seat SwitchToGreeter"
    )
    gnome.wait_for_greeter()
    gnome.get_in()
    assert any(entry["event"] == "unlock" for entry in office.decisions(service="sddm"))
