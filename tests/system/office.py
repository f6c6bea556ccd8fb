"""A guest with heartauth in it, and what its users and their administrator do there."""

import itertools
import json
import re
import shlex
import time

from tests.rigs.programs import eventually
from tests.system.machine import PATIENCE_S

UNLOCKED = "unlocked by"
BY_PIP = "/mnt/by-pip/bin"
AS_ALICE = "runuser -u alice -- env DBUS_SESSION_BUS_ADDRESS=unix:path=/run/user/1000/bus"
_FILES = (
    "find {} \\( -type f -o -type l \\) -printf '%p %l\\n' -type f -exec sha256sum {{}} + | sort"
)
PAM = _FILES.format("/etc/pam.d")
SYSTEM = _FILES.format("/etc/pam.d /etc/systemd /etc/dbus-1 /etc/polkit-1 /usr/local")
_SOCKET = "/run/heartauth/heartauthd.sock"
_SETTINGS = "/etc/heartauth/config.d"
_PRESS_AGAIN_S = 15
# Refusals that say only that the guest was kept from the processor.
_STARVED = re.compile("had stopped waiting|logind does not answer")


def until(condition, longest_pause_s=1.2):
    """It pauses between looks, since each takes the guest's time."""
    began = time.monotonic()

    def pause():
        time.sleep(min(longest_pause_s, 0.2 + (time.monotonic() - began) / 15))

    return eventually(lambda: condition() or pause(), PATIENCE_S)


class Office:
    def __init__(self, machine, radio):
        self.machine, self.radio, self.run = machine, radio, machine.run

    def soon(self, condition, within_s=60):
        """Whether it comes true. For a step that a starved guest may have to take again."""
        deadline = time.monotonic() + within_s
        until(lambda: condition() or time.monotonic() > deadline)
        return condition()

    def apt(self, arguments):
        options = "-qy -o Dpkg::Options::=--force-unsafe-io"  # No power is cut here.
        return self.run(f"DEBIAN_FRONTEND=noninteractive apt-get {options} {arguments}")

    def configure(self, text):
        self.run(f"mkdir -p /etc/heartauth; echo {shlex.quote(text)} >/etc/heartauth/config.toml")

    def heartauth(self, arguments, check=True):
        return self.run(f"heartauth {arguments}", check)

    def ask(self, **request):
        """None while the daemon does not answer. A command would take seconds to start."""
        line = shlex.quote(json.dumps({"v": 1, **request}))
        output = self.run(f"printf '%s\\n' {line} | nc -U {_SOCKET}", check=False)
        return json.loads(output)["data"] if output.startswith("{") else None

    def status(self, user="alice"):
        return until(lambda: self.ask(op="status", user=user))

    def device(self, user="alice"):
        return self.status(user)["devices"][0]

    def wait_for(self, state, user="alice"):
        return until(lambda: (d := self.device(user))["state"] == state and d)

    def wait_until_trusted(self, user="alice"):
        until(lambda: self.status(user)["trusted"])

    def enrol(self, arguments, band):
        band.speed = 3
        said = self.heartauth(f"enroll {arguments} --source ble:{band.address}")
        band.speed = 1
        return said

    def trail(self, user="alice"):
        return until(lambda: self.ask(op="log", user=user, count=2000))

    def count(self, event):
        return sum(entry["event"] == event for entry in self.trail())

    def decisions(self, user="alice", service=None):
        unlocks = (e for e in self.trail(user) if e["event"] in ("unlock", "unlock-refused"))
        return [entry for entry in unlocks if service in (None, entry["service"])]

    def decision(self, act, user="alice", meanwhile=lambda: None):
        """What the daemon says to the first unlock that `act` leads to."""
        before = self.decisions(user)
        act()
        new = until(lambda: meanwhile() or [e for e in self.decisions(user) if e not in before])
        return min(new, key=lambda entry: entry["time"])["detail"]

    def decision_in_time(self, act, user="alice", meanwhile=lambda: None):
        """The same, for an `act` that can be repeated until the daemon gets to judge it."""
        return until(
            lambda: not _STARVED.search(said := self.decision(act, user, meanwhile)) and said
        )

    def press_enter(self, again_s=_PRESS_AGAIN_S):
        """Again now and then: a screen that is being drawn, or is saying no, ignores keys."""
        pressed = []

        def press():
            if not pressed or time.monotonic() - pressed[-1] >= again_s:
                self.machine.press("ret")
                pressed.append(time.monotonic())

        return self.decision_in_time(press, meanwhile=press)

    def need_the_password(self):
        """Leaves Alice's strap worn and untrusted."""
        off = "[trust]\\nheart_alone = false\\n"
        self.run(f"mkdir -p {_SETTINGS}; printf '{off}' >{_SETTINGS}/password.toml")
        self.run("systemctl restart heartauthd")
        self.wait_for("worn")

    def vouch_at(self, service):
        """Alice types her password now and then, since nothing tells when the field is there."""

        def has_vouched():
            return any((e["event"], e["service"]) == ("vouch", service) for e in self.trail())

        def type_it():
            self.machine.press("backspace")  # Some lockers show the field at the first key.
            time.sleep(3)
            self.machine.press("ctrl", "u")
            self.machine.type("secretalice\n")
            return self.soon(has_vouched, 25)

        until(type_it)

    def notifications(self):
        call = "org.freedesktop.Notifications /fr/emersion/Mako fr.emersion.Mako ListNotifications"
        return self.run(f"{AS_ALICE} busctl --user call {call}", check=False)

    def characteristics(self, band, user="root"):
        """BlueZ's object for each, and its properties, by UUID."""
        call = "org.bluez / org.freedesktop.DBus.ObjectManager GetManagedObjects"
        (objects,) = json.loads(self.run(f"runuser -u {user} -- busctl -j call {call}"))["data"]
        found = {}
        for path, interfaces in objects.items():
            properties = interfaces.get("org.bluez.GattCharacteristic1")
            if properties and band.address.replace(":", "_") in path:
                plain = {name: value["data"] for name, value in properties.items()}
                found[plain["UUID"]] = path, plain
        return found

    def check_privacy(self, band, *streams):
        """Bob can neither see a value of these characteristics, nor touch them."""
        found = self.characteristics(band, "bob")
        for path, properties in (found[uuid] for uuid in streams):
            assert not properties.get("Value")
            for method in ("StopNotify", "StartNotify", "ReadValue 'a{sv}' 0"):
                assert "Access denied" in self.call_as("bob", path, method)

    def call_as(self, user, path, method):
        call = f"busctl call org.bluez {path} org.bluez.GattCharacteristic1 {method}"
        return self.run(f"runuser -u {user} -- {call}", check=False)

    def pair_anew(self, user, band):
        bluetoothctl, pairings = f"runuser -u {user} -- bluetoothctl", band.pairings
        self.run(f"{bluetoothctl} remove {band.address}", check=False)

        def pairs():
            self.run(f"{bluetoothctl} --timeout 3 scan on")
            typed = f"sleep 2; echo pair {band.address}; sleep 5"  # Only so is it its own agent.
            self.run(f"({typed}) | {bluetoothctl} --agent NoInputNoOutput", check=False)
            return band.pairings > pairings

        until(pairs)

    def sessions(self):
        listed = self.run(
            "for id in $(loginctl --no-legend | awk '{print $1}'); do"
            " loginctl show-session $id; echo; done",
            check=False,
        )
        return [
            dict(line.partition("=")[::2] for line in block.splitlines())
            for block in listed.split("\n\n")
            if "Id=" in block
        ]

    def session(self, **properties):
        wanted = properties.items()
        found = (s for s in self.sessions() if wanted <= s.items() and s["State"] != "closing")
        return next(found, None)

    def shows(self, console, text):
        """Whether it is on the last line of a virtual console."""
        return text in "".join(self.machine.console(console)[-1:])

    def wait_for_text(self, console, text):
        until(lambda: self.shows(console, text))

    def switch_to(self, console):
        self.run(f"chvt {console}")

    def give_name(self, console, user):
        self.switch_to(console)
        self.wait_for_text(console, "guest login:")

        def is_typed():  # A prompt that has only just appeared can lose keys.
            self.machine.press("ctrl", "u")
            self.machine.type(user)
            return any(self.shows(console, f"guest login: {user}") for _ in range(5))

        until(is_typed)
        self.machine.type("\n")

    def name_is_judged(self, console, user):
        """What the daemon says when the name is given at a new login prompt."""
        tries = itertools.count()

        def give():
            if next(tries):
                self.run(f"systemctl restart getty@tty{console}")
            self.give_name(console, user)

        return self.decision_in_time(give, user)

    def give_password(self, console, user):
        """Until they are in. A starved guest can lose a key, so they get three tries."""

        def is_in():
            return self.session(Name=user, TTY=f"tty{console}")

        for _ in range(3):
            self.wait_for_text(console, "Password:")
            self.machine.type(f"secret{user}\n")
            until(lambda: is_in() or self.shows(console, "guest login:"))
            if is_in():
                return
            self.give_name(console, user)
        raise AssertionError(f"the password was refused: {self.machine.console(console)}")

    def log_in(self, console, user):
        self.give_name(console, user)
        self.give_password(console, user)

    def log_out(self, console):
        self.run(f"systemctl restart getty@tty{console}")
        until(lambda: not self.session(TTY=f"tty{console}"))

    def log_in_by_heart(self, console, user):
        """In a starved guest the helper can give up just before the daemon says yes."""

        def is_in():
            return self.session(Name=user, TTY=f"tty{console}")

        def passes():
            self.run(f"systemctl restart getty@tty{console}")
            self.wait_until_trusted(user)
            decision = self.decision(lambda: self.give_name(console, user), user)
            until(lambda: is_in() or self.shows(console, "Password:"))
            return UNLOCKED in decision and is_in()

        until(passes)
