"""What a device tells beside its heart signal: contact, taps, battery and the link's strength."""

from math import inf

from heartauthd.brokers.asking import Strength
from heartauthd.continuous.attendance import Attendance
from heartauthd.continuous.pulse_tracker import PulseTracker
from heartauthd.daemon import clock
from heartauthd.signals.samples import Battery, Contact, Event, HeartRate, Motion
from heartauthd.trust.contact import ContactWatch


class Senses:
    def __init__(self, tracker: PulseTracker, attendance: Attendance, strength: Strength) -> None:
        self.attendance, self.contact = attendance, ContactWatch()
        self.tapped_at = -inf
        self.battery: int | None = None
        self._tracker, self._strength = tracker, strength

    def connected(self) -> None:
        self._tracker.contact(clock.now(), touching=True)
        self.contact.connected()

    def note(self, event: Event, now: float) -> None:
        if isinstance(event, Motion) and self.attendance.motion(now, event):
            self.tapped_at = now
        elif isinstance(event, Battery):
            self.battery = event.percent
        elif isinstance(event, Contact | HeartRate) and event.touching is not None:
            self.check_contact(now)
            self.contact.report(now, event.touching)
            if event.touching:
                self._tracker.contact(now, touching=True)

    def check_contact(self, now: float) -> None:
        if self.contact.lost(now):
            self._tracker.contact(now, touching=False)

    async def read_strength(self, address: str) -> None:
        """Until it is cancelled."""
        async for dbm in self._strength.readings(address):
            self.attendance.reading(clock.now(), dbm)
