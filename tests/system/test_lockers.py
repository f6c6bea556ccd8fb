"""When each packaged locker starts PAM, and that none opens before Enter. Not part of CI."""

import itertools
import time
from contextlib import contextmanager

import pytest

from heartauthd.trust import desktops
from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer
from tests.system.office import BY_PIP, UNLOCKED, until
from tests.system.shells import Console

HARDWARE = {"memory": "4G", "cpus": 2}
SWAY = "WLR_BACKENDS=drm,libinput WLR_RENDERER=pixman sway -c /tmp/locker.conf"
X11 = "xinit /bin/sh /tmp/locker.sh -- vt1 -keeptty"
# Each service's display, what starts its locker there, and the process that asks PAM.
LOCKERS = {
    "gtklock": (SWAY, "gtklock", "gtklock"),
    "hyprlock": (SWAY, "hyprlock -c /usr/share/hypr/hyprlock.conf", "hyprlock"),
    "i3lock": (X11, "i3lock", "i3lock"),
    "mate-screensaver": (
        X11,
        "mate-screensaver & until mate-screensaver-command --lock; do sleep 2; done",
        "mate-screensaver-dialog",
    ),
}
# Nothing tells when a locker has had time to do what it should not.
LONG_ENOUGH_S = 30


@pytest.fixture(scope="module")
def alice(office):
    strap = office.radio.bring(H10(Wearer.simulated("alice", duration_s=6000), speed=1))
    office.run("systemctl --global mask xdg-desktop-portal")  # It finds no display, and stalls.
    office.run(f"{BY_PIP}/heartauth setup --yes")
    console = Console(office, 1, "alice")
    office.enrol("alice", strap)
    office.wait_until_trusted()
    return console


def watch(office, service):
    """Enables it, behind a line that notes each start of its stack."""
    note = f"auth optional pam_exec.so quiet /usr/bin/touch /tmp/{service}.started"
    office.heartauth(f"pam enable {service} --yes")
    office.run(f"sed -i '1i {note}' /etc/pam.d/{service}")


def check_without_a_key(office, service):
    """Someone jogs the mouse. An eager locker then starts PAM, and no other; none may open."""
    shares, before = itertools.cycle((0.3, 0.6)), office.decisions(service=service)

    def has_started():
        office.machine.move_pointer(next(shares), 0.3)
        return office.machine.holds(f"test -e /tmp/{service}.started")

    if service in desktops.EAGER:
        until(has_started)
    for _ in range(LONG_ENOUGH_S // 2):
        assert has_started() == (service in desktops.EAGER)
        time.sleep(2)
    assert office.decisions(service=service) == before


@contextmanager
def locked_by(office, alice, service):
    """It must have been opened by the end."""
    display, lock, program = LOCKERS[service]
    office.run(
        f"echo 'xset r off; openbox & {lock}; sleep infinity' >/tmp/locker.sh\n"
        f"grep -v exec /etc/sway/test.conf >/tmp/locker.conf; echo 'exec {lock}' >>/tmp/locker.conf"
    )
    alice.run(f"{display} >/tmp/display.log 2>&1")
    try:
        until(lambda: office.machine.holds(f"pgrep -u alice -f '^[^ ]*( [^ ]*)?{service}'"))
        yield
        until(lambda: not office.machine.holds(f"pgrep -u alice -f '^[^ ]*{program}'"))
    finally:
        office.run("pkill -u alice -x 'sway|xinit'", check=False)
        until(lambda: not office.machine.holds("pgrep -u alice -x 'sway|Xorg'"))


@pytest.mark.parametrize("service", LOCKERS)
def test_a_lockers_password_vouches_and_then_it_opens_only_on_enter(office, alice, service):
    watch(office, service)
    office.need_the_password()
    with locked_by(office, alice, service):
        office.vouch_at(service)
    office.run(f"rm /tmp/{service}.started")
    with locked_by(office, alice, service):
        office.wait_until_trusted()
        check_without_a_key(office, service)
        until(lambda: UNLOCKED in office.press_enter())


def test_greetd_with_a_remembered_name_waits_for_enter(office, alice):
    office.configure("[pam]\nfirst_login = true")
    watch(office, "greetd")
    office.run(
        "systemctl reload heartauthd\n"
        "install -d -o _greetd /var/cache/tuigreet; echo alice >/var/cache/tuigreet/lastuser\n"
        "sed -i '/^command/s|= .*|= \"tuigreet --remember --cmd sh\"|' /etc/greetd/config.toml\n"
        "systemctl start greetd"
    )
    until(lambda: office.session(Class="greeter", Active="yes"))
    check_without_a_key(office, "greetd")
    until(lambda: UNLOCKED in office.press_enter())
    until(lambda: office.session(Name="alice", Service="greetd"))
