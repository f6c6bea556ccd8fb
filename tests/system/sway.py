"""Alice's desktop: sway with the guest's keyboard and no display, swayidle and swaylock."""

import shlex

from tests.system.office import until

_START = "WLR_BACKENDS=headless,libinput WLR_RENDERER=pixman exec sway -c /etc/sway/test.conf"
_FAILURES = "journalctl -b -q -t swaylock -g 'authentication failure' | wc -l"


class Sway:
    def __init__(self, office):
        self._office, self._machine = office, office.machine

    def start(self, console):
        self._machine.run(f"echo '{_START}' >/tmp/desk")
        self._office.wait_for_text(console, "$")
        self._machine.type("exec sh /tmp/desk\n")
        until(lambda: self._machine.holds("pgrep -x swayidle"))

    def run(self, command):
        """As a program that she starts, in her session."""
        self._machine.run(f"swaymsg -s /run/user/1000/sway-ipc.* exec {shlex.quote(command)}")

    def is_locked(self):
        """`swaylock -f` leaves its parent once the screen is covered."""
        return self._machine.holds("pgrep -x -P 1 swaylock")

    def lock(self):
        if not self.is_locked():
            self.run("swaylock -f")
        until(self.is_locked)

    def press_enter(self):
        """Until swaylock has its answer. Its stack includes login's, which asks once more."""
        until(self.is_locked)
        failures = self._machine.run(_FAILURES)
        decision = self._office.press_enter()
        until(lambda: not self.is_locked() or self._machine.run(_FAILURES) != failures)
        return decision

    def unlock(self):
        def opens():
            self._office.wait_until_trusted()
            self.press_enter()
            return not self.is_locked()

        until(opens)
