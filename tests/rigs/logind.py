"""systemd-logind, with sessions that a test describes."""

from dbus_fast.errors import DBusError

from tests.rigs.bus import Service

MANAGER = "/org/freedesktop/login1"


class Logind(Service):
    name = "org.freedesktop.login1"

    def __init__(self, bus):
        super().__init__(bus)
        self.locked, self.unlocked, self.reports_locks = [], [], True
        self.callers_session = self.callers_slice = None

    def open_session(
        self,
        id_,
        user,
        remote=False,
        active=True,
        kind="user",
        seat="seat0",
        type_="wayland",
        state="active",
    ):
        properties = {
            "Name": ("s", user),
            "Remote": ("b", remote),
            "Active": ("b", active),
            "Class": ("s", kind),
            "Type": ("s", type_),
            "Seat": ("(so)", [seat, "/"]),
            "State": ("s", state),
            "LockedHint": ("b", False),
        }
        self.bus.run(
            lambda: self.add(f"{MANAGER}/session/{id_}", f"{self.name}.Session", **properties)
        )
        return id_

    def change(self, id_, **properties):
        self.bus.run(lambda: self.set(f"{MANAGER}/session/{id_}", **properties))

    def sleep(self, going):
        self.bus.run(self.signal, MANAGER, f"{self.name}.Manager", "PrepareForSleep", "b", going)

    def ListSessions(self, _message):
        return "a(susso)", [
            [
                [p.rpartition("/")[2], 1000, self.get(p, "Name"), self.get(p, "Seat")[0], p]
                for p in self.objects
                if "/session/" in p
            ]
        ]

    def GetUserByPID(self, _message):
        if self.callers_slice is None:
            raise DBusError(f"{self.name}.NoUserForPID", "The process belongs to no user")
        self.add(path := f"{MANAGER}/user/_1", f"{self.name}.User", Name=("s", self.callers_slice))
        return "o", [path]

    def GetSessionByPID(self, _message):
        if self.callers_session is None:
            raise DBusError(f"{self.name}.NoSessionForPID", "The process belongs to no session")
        return "o", [f"{MANAGER}/session/{self.callers_session}"]

    def lock_by_hand(self, id_):
        self.bus.run(self._lock, id_)

    def _lock(self, id_):
        self.signal(path := f"{MANAGER}/session/{id_}", f"{self.name}.Session", "Lock", "")
        if self.reports_locks:
            self.set(path, LockedHint=True)

    def LockSession(self, message):
        self.locked.append(message.body[0])
        self._lock(message.body[0])

    def UnlockSession(self, message):
        self.unlocked.append(message.body[0])
        self.set(f"{MANAGER}/session/{message.body[0]}", LockedHint=False)
