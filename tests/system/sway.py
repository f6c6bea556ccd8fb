"""Alice's desktop: sway with the guest's keyboard and no display, swayidle and swaylock."""

import shlex
import time

from tests.system.office import until

_START = "WLR_BACKENDS=headless,libinput WLR_RENDERER=pixman exec sway -c /etc/sway/test.conf"
_REFUSALS = "journalctl -b -q -g 'pam_exec.swaylock:auth.*heartauth-pam failed' | wc -l"
_TYPE_AGAIN_S = 15


class Sway:
    def __init__(self, office):
        self._office, self._machine = office, office.machine

    def start(self, console):
        """Until mako runs, which its configuration starts after swayidle."""
        self._machine.run(f"echo '{_START}' >/tmp/desk")
        self._office.wait_for_text(console, "$")
        self._machine.type("exec sh /tmp/desk\n")
        until(lambda: self._machine.holds("pgrep -x mako"))

    def run(self, command):
        """As a program that she starts, in her session."""
        self._machine.run(
            f"script=$(mktemp); echo {shlex.quote(command)} >$script; chmod 644 $script\n"
            "swaymsg -s /run/user/1000/sway-ipc.* exec sh $script"
        )

    def is_locked(self):
        return self._machine.holds("pgrep -x swaylock")

    def lock(self):
        if not self.is_locked():
            self.run("swaylock -f")
        until(self.is_locked)

    def press_enter(self):
        """Until swaylock has its answer. Where its stack includes login's, it asks twice."""
        until(self.is_locked)
        asks = 1 + self._machine.holds("grep '^auth.*include.*login' /etc/pam.d/swaylock")
        before = int(self._machine.run(_REFUSALS))
        decision = self._office.press_enter()
        until(lambda: not self.is_locked() or int(self._machine.run(_REFUSALS)) >= before + asks)
        return decision

    def unlock(self):
        def opens():
            self._office.wait_until_trusted()
            self.press_enter()
            return not self.is_locked()

        until(opens)

    def unlock_by_password(self):
        """Again now and then: swaylock ignores Enter while it is saying no."""
        typed_at = []

        def opens():
            if not self.is_locked():
                return True
            if not typed_at or time.monotonic() - typed_at[-1] > _TYPE_AGAIN_S:
                self._machine.press("esc")
                self._machine.type("secretalice\n")
                typed_at.append(time.monotonic())
            return False

        until(opens)
