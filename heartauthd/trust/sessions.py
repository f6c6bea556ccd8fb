"""Who is logged in where, as logind tells it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Session:
    id: str
    user: str | None
    remote: bool
    active: bool
    kind: str
    seat: str = "seat0"
    type: str = "unspecified"
    # What the desktop says of its lock screen. Not all say anything.
    locked: bool | None = None
    # Its user has logged out, and left processes behind.
    closing: bool = False

    @property
    def greets(self) -> bool:
        return self.kind in ("greeter", "lock-screen")

    @property
    def at_the_machine(self) -> bool:
        """Cron jobs and a user's service manager have sessions too, but nobody sits at them."""
        return not self.remote and not self.kind.startswith(("background", "manager"))

    @property
    def has_a_screen(self) -> bool:
        """A compositor that was started from a console leaves its session's type as `tty`."""
        return self.at_the_machine and bool(self.seat) and self.active and not self.closing
