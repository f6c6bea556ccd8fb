import json
import pwd

import pytest

from heartauthd.common.vocabulary import Kind
from tests.rigs.polar import H10, VeritySense
from tests.rigs.programs import eventually
from tests.rigs.strength import strength_of
from tests.rigs.wearers import Wearer

# Not root, whom the tests run as: a mistake in telling the two apart would go unseen.
USER = "nobody"
LOCK = f'[lock]\nusers = ["{USER}"]\n'


class Desk:
    """A user with an enrolled band, a running daemon, a session and a lock screen.

    With `stores`, a plain simulated band is enrolled before the daemon starts, from a copy.
    """

    def __init__(
        self,
        heartauth,
        bluez,
        logind,
        band,
        config,
        user=USER,
        method="beats",
        stores=None,
        **daemon,
    ):
        self.heartauth, self.logind, self.band = heartauth, logind, bluez.bring(band)
        self.user, self._daemon = user, daemon
        self.session = logind.callers_session = logind.open_session("c1", user)
        heartauth.configure(config)
        if stores and stores.can_stand_in(band):
            stores.copy(band, user, method, heartauth.home)
            band.speed = 4
            self.daemon = heartauth.start_daemon(**daemon)
            eventually(lambda: band.streaming and self.device()["connected"])
        else:
            self.daemon = heartauth.start_daemon(**daemon)
            self.enrol(method)
        self.login = heartauth.pam_service()

    def enrol(self, method):
        order = {"user": self.user, "method": method}
        reply = self.heartauth.ask(op="enroll", order=order, live={})
        assert reply["type"] == "result", reply
        self.band.speed = 4

    def status(self):
        return self.heartauth.ask(op="status", user=self.user)["data"]

    def device(self):
        return self.status()["devices"][0]

    def events(self):
        return [entry["event"] for entry in self.heartauth.ask(op="log", count=2000)["data"]]

    def wait_for(self, *states):
        return eventually(lambda: (d := self.device())["state"] in states and d["connected"] and d)

    def let_pass(self, seconds):
        """On the band's clock."""
        since_s = self.band.clock_s
        eventually(lambda: self.band.clock_s > since_s + seconds)

    def walk_to(self, dbm):
        self.band.strength_dbm = -75
        self.band.walk(True)
        self.let_pass(12)
        self.band.walk(False)
        self.band.strength_dbm = dbm

    def vouch(self):
        self.wait_for("worn", "trusted")
        vouches = self.events().count("vouch")
        # On a starved machine the helper can give up on the daemon, as it is meant to.
        vouch = self.heartauth.pam_service("vouching", action=None)
        eventually(lambda: vouch(self.user, "secret") and self.events().count("vouch") > vouches)

    def unlocks(self, **options):
        return self.login(self.user, "wrong", **options)

    def from_a_locker(self, action, **fields):
        """The daemon's answer to a program that runs as the user."""
        for folder in (self.heartauth.home.parent, self.heartauth.home):
            folder.chmod(0o755)
        request = {"v": 1, "op": "pam", "action": action, "user": self.user} | fields
        with self.heartauth.connect(pwd.getpwnam(self.user).pw_uid) as connection:
            connection.sendall(json.dumps(request).encode() + b"\n")
            return connection.makefile().readline()

    def restart(self, meanwhile=lambda: None):
        self.daemon.terminate()
        self.daemon.wait(30)
        meanwhile()
        self.daemon = self.heartauth.start_daemon(**self._daemon)


@pytest.fixture
def desk(heartauth, bluez, logind, as_root, monkeypatch, enrolled_stores):
    """Makes a `Desk`. Pass `stores=None` for an enrolment through the test's own daemon."""
    monkeypatch.setenv("SUDO_USER", USER)

    def make(band, config=LOCK, stores=enrolled_stores, **more):
        return Desk(heartauth, bluez, logind, band, config, stores=stores, **more)

    yield make
    heartauth.stop_all()  # Before the bus goes, or a daemon could start a stream as that closes.


@pytest.fixture
def armband_desk(desk):
    return desk(VeritySense(Wearer.simulated("alice", Kind.PPG)))


@pytest.fixture
def strap_desk(desk):
    return desk(H10(Wearer.simulated("alice")))


@pytest.fixture
def seated(desk, heartauth):
    """A strap's desk whose adapter can read the strength, and whose level has been learned."""
    band = H10(Wearer.simulated("alice"))

    def seated(config=LOCK, **more):
        made = desk(band, config, stores=None, **more)  # Enrolling teaches it the level.
        eventually(lambda: (s := made.status())["trusted"] and s["devices"][0]["desk_dbm"])
        return made

    with strength_of(band, heartauth.home):
        yield seated
