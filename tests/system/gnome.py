"""Alice's GNOME session, and the greeters of gdm and sddm, through the keyboard."""

from tests.system.office import until


class Gnome:
    def __init__(self, office):
        self._office, self._machine = office, office.machine

    @property
    def session(self):
        return self._office.session(Name="alice", Type="wayland") or {}

    def is_locked(self):
        return self.session.get("LockedHint") == "yes"

    def is_open(self):
        return {"LockedHint": "no", "Active": "yes"}.items() <= self.session.items()

    def wait_for_shell(self, user):
        """In the user's newest session."""
        started = f"journalctl -b _PID=$(pgrep -n -x -u {user} gnome-shell) | grep 'Shell started'"
        until(lambda: self._machine.holds(started))

    def wait_for_greeter(self):
        until(lambda: self._office.session(Class="greeter", Active="yes"))

    def lock(self):
        self._machine.press("meta_l", "l")
        until(self.is_locked)
