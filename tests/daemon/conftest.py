import pytest

from heartauthd.common.vocabulary import Kind
from tests.rigs.polar import H10, VeritySense
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer

USER = "root"


class Desk:
    """A user with an enrolled band, a running daemon, a session and a lock screen."""

    def __init__(self, heartauth, bluez, logind, band, config):
        self.heartauth, self.logind, self.band = heartauth, logind, bluez.bring(band)
        self.session = logind.callers_session = logind.open_session("c1", USER)
        heartauth.configure(config)
        self.daemon = heartauth.start_daemon()
        heartauth("enroll", USER)
        band.speed = 4
        self.login = heartauth.pam_service()

    def status(self):
        return self.heartauth.ask(op="status", user=USER)["data"]

    def wait_for(self, *states):
        return eventually(
            lambda: (d := self.status()["devices"][0])["state"] in states and d["connected"] and d
        )

    def vouch(self):
        self.wait_for("worn", "trusted")
        outcome = self.login(USER, "secret")
        assert outcome
        self.wait_for("trusted")

    def unlocks(self, **options):
        return self.login(USER, "wrong", **options)


@pytest.fixture
def desk(heartauth, bluez, logind, as_root):
    return lambda band, config=f'[lock]\nusers = ["{USER}"]': Desk(
        heartauth, bluez, logind, band, config
    )


@pytest.fixture
def armband_desk(desk):
    return desk(VeritySense(Wearer.simulated("alice", Kind.PPG)))


@pytest.fixture
def strap_desk(desk):
    return desk(H10(Wearer.simulated("alice")))
