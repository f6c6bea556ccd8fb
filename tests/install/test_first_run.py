"""`heartauth start`, against an emulated band, a running daemon and PAM files under --root."""

import os
import pty
import shutil
import signal

import pytest

from heartauthd.common import edits
from heartauthd.common.vocabulary import Kind
from heartauthd.install import service
from heartauthd.install.desktop import services_in_use
from heartauthd.install.installation import Installation
from tests.matching.test_moving import FIXTURE, WATCH
from tests.pam.test_files import LAYOUTS, lay_out, snapshot
from tests.rigs.polar import H10, VeritySense
from tests.rigs.programs import eventually
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer

STACK = LAYOUTS["debian"]["etc/pam.d/desk"]


@pytest.fixture
def root(tmp_path, heartauth, logind, as_root):
    services = {f"etc/pam.d/{name}": STACK for name in ("login", "swaylock")}
    heartauth.start_daemon()
    logind.open_session("c1", "root")
    heartauth.start("-c", "exec -a swayidle sleep 600", program="/bin/bash")
    root = lay_out(tmp_path / "root", LAYOUTS["debian"] | services)
    edits.apply(service.installation(root, Installation.running()))
    return root


def answered(heartauth, root, answers):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, "".join(f"{answer}\n" for answer in answers).encode())
    try:
        return heartauth("start", "--root", root, stdin=terminal, code=None)
    finally:
        os.close(keyboard)
        os.close(terminal)


def test_the_defaults_lead_to_an_unlock_and_a_second_run_changes_nothing(heartauth, bluez, root):
    band = bluez.bring(H10(Wearer.simulated("alice", duration_s=4000), speed=10))
    said = heartauth("start", "--yes", "--root", root).stdout
    assert "quality" in said and "\nmatch after" in said and "FAULT" not in said
    assert "+auth" in said and "enabled for login, swaylock" in said
    assert heartauth.json("status")["lock"] and band.pairings == 1
    before = snapshot(root)
    assert "is enrolled" in heartauth("start", "--yes", "--root", root).stdout
    assert snapshot(root) == before and heartauth.json("list")[0]["sittings"] == 1

    heartauth("pause")
    assert "heartauth resume" in heartauth("start", "--yes", "--root", root, code=5).stdout
    heartauth("resume")
    band.forgot_bond = True
    band.drop_link()
    eventually(lambda: heartauth.ask(op="status", user="root")["data"]["devices"][0]["bind_again"])
    assert "Pair it again now?" in heartauth("start", "--yes", "--root", root).stdout
    assert band.pairings == 2


def test_an_imported_strap_is_paired_and_not_enrolled_again(
    heartauth, bus, bluez, logind, root, tmp_path
):
    bus.run(logind.remove, "/org/freedesktop/login1/session/c1")  # Its owner has not logged in yet.
    band = bluez.bring(H10(Wearer.simulated("alice", start_s=600, duration_s=4000), speed=10))
    (passphrase := tmp_path / "passphrase").write_text("grüne Äpfel")
    heartauth("import", FIXTURE, "root", "--passphrase-file", passphrase)
    heartauth("remove", "--device", WATCH)
    said = heartauth("start", "--yes", "--root", root).stdout
    assert "\nmatch after" in said and "Enrol now?" not in said
    assert band.pairings == 1 and heartauth.json("list")[0]["sittings"] == 1


@pytest.mark.parametrize(("answers", "pairings"), [("n", 0), ("yn", 1)])
def test_a_no_to_the_device_or_to_enrolling_stops_it(heartauth, bluez, root, answers, pairings):
    band = bluez.bring(H10(Wearer.simulated("alice", duration_s=4000), speed=10))
    before = snapshot(root)
    assert answered(heartauth, root, answers).returncode == 2 and band.pairings == pairings
    assert snapshot(root) == before and not heartauth.json("list")


def test_a_no_to_pam_and_to_the_lock_is_kept_to(heartauth, bluez, root):
    bluez.bring(H10(Wearer.simulated("alice", duration_s=4000), speed=10))
    before = snapshot(root)
    said = answered(heartauth, root, "yyyynnnn").stdout
    assert "no PAM service uses" in said and "nothing unlocks" in said and "lock is on" not in said
    assert heartauth.json("list")[0]["sittings"] == 2
    assert snapshot(root) == before and not heartauth.json("status")["lock"]


def test_it_can_be_stopped_and_keeps_earlier_choices(heartauth, bluez, root):
    band = bluez.bring(VeritySense(Wearer.simulated("alice", Kind.PPG), speed=2))
    heartauth("pam", "enable", "login", "--require", "--enrolled-only", "--root", root)
    process = heartauth.start("start", "--yes", "--root", root)
    next(line for line in process.stdout if "Sit still" in line)
    process.send_signal(signal.SIGINT)
    assert "Stopped" in process.communicate()[1] and process.returncode == 130
    band.speed = 12
    heartauth("start", "--yes", "--root", root)
    assert "--enrolled-only require" in (root / "etc/pam.d/login").read_text()


def test_without_a_match_a_strap_gets_no_pam_line(heartauth, bluez, root):
    band, before = bluez.bring(H10(Wearer.simulated("alice"), speed=10)), snapshot(root)
    heartauth("enroll")
    band.wear(Wearer.simulated("mallory"))
    heartauth("start", "--yes", "--root", root, code=1)
    assert snapshot(root) == before


def test_it_guesses_neither_answers_nor_between_two_bands(heartauth, bluez, root):
    assert "--yes" in heartauth("start", "--root", root, code=2).stderr
    assert "in range" in heartauth("start", "--yes", "--root", root, code=5).stderr
    for address in ("A0:9E:1A:00:00:01", "A0:9E:1A:00:00:02"):
        bluez.bring(H10(Wearer.simulated(address, duration_s=60), address))
    assert "--source ble:" in heartauth("start", "--yes", "--root", root, code=2).stderr


@pytest.mark.parametrize(
    ("manager", "running", "installed", "expected"),
    [
        ("gdm", ["gnome-shell"], ["gdm-password", "swaylock"], ["gdm-password"]),
        ("sddm", ["kwin_wayland"], ["sddm", "kde"], ["sddm", "kde"]),
        (None, ["Hyprland", "greetd"], ["greetd", "swaylock"], ["greetd", "swaylock"]),
        (None, ["sway"], ["swaylock", "i3lock"], ["login", "swaylock"]),
        (None, [], ["i3lock"], ["login", "i3lock"]),
    ],
)
def test_the_greeter_and_locker_in_use_are_found(tmp_path, manager, running, installed, expected):
    lay_out(tmp_path, {f"etc/pam.d/{name}": STACK for name in ("login", *installed)})
    if manager:
        (units := tmp_path / "etc/systemd/system").mkdir(parents=True)
        (units / "display-manager.service").symlink_to(f"/lib/systemd/system/{manager}.service")
    assert list(services_in_use(tmp_path, running)) == expected


def test_a_watch_gets_only_the_lock_and_sway_gets_its_guard(heartauth, bluez, logind, root):
    """Every test can see this sway, so it runs as a user whom no other gives to `start`."""
    bluez.bring(Watch())
    logind.open_session("c2", user := "daemon")
    heartauth.home.parent.chmod(0o755)
    root = shutil.copytree(root, heartauth.home.parent / "root", symlinks=True)  # Within reach.
    (home := root / "home").mkdir()
    shutil.chown(home, user)
    options = {"user": user, "env": {"HOME": "/home", "XDG_CONFIG_HOME": ""}}
    heartauth.start("-c", "exec -a sway sleep 600", program="/bin/bash", **options)
    said = heartauth("start", user, "--yes", "--root", root, code=None).stdout
    assert "never unlocks" in said and "sway does not lock by itself" in said
    assert " vouch" in (login := (root / "etc/pam.d/login").read_text()) and " unlock" not in login
    config = home / ".config/sway/config"
    assert config.read_text().startswith("include /etc/sway/config\n") and config.owner() == user
    heartauth("start", user, "--yes", "--root", root, code=None)
    assert config.read_text().count("/heartauth guard\n") == 1


def test_a_misspelt_name_stops_it_before_any_change(heartauth, tmp_path, as_root):
    said = heartauth("start", "alcie", "--yes", "--root", tmp_path, code=2).stderr
    assert "no user 'alcie'" in said and not list(tmp_path.iterdir())
