"""Alice's GNOME session, and the greeters of gdm and sddm, through the keyboard."""

import time

from tests.system.office import UNLOCKED, until


class Gnome:
    def __init__(self, office):
        self._office, self._machine = office, office.machine

    @property
    def session(self):
        return self._office.session(Name="alice", Class="user") or {}

    def is_locked(self):
        return self.session.get("LockedHint") == "yes"

    def is_open(self):
        return {"LockedHint": "no", "Active": "yes"}.items() <= self.session.items()

    def wait_for_greeter(self):
        until(lambda: self._office.session(Class="greeter", Active="yes"))

    def type_password(self):
        """Again now and then, since nothing tells when the field is there."""

        def logs_in():
            time.sleep(5)
            self._machine.press("ctrl", "a")  # In place of what an earlier try left.
            self._machine.type("secretalice\n")
            return any(time.sleep(2) or self.session for _ in range(15))

        until(logs_in)

    def lock(self):
        """Again and again, since a shell that is starting does not hear it."""
        ask = f"loginctl lock-session {self.session['Id']}"
        until(lambda: self._machine.run(ask) or self.is_locked())

    def get_in(self):
        self._office.wait_until_trusted()
        until(lambda: UNLOCKED in self._office.press_enter())
        until(lambda: self.session.get("Active") == "yes")
