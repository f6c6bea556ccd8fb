"""scripts/test-watch runs this folder on the maker's firmware. Otherwise the watch runs on Node."""

import pytest

from tests.daemon.conftest import LOCK, USER, Desk
from tests.rigs.bangle import Bangle
from tests.rigs.bangle_machine import Machine, install
from tests.rigs.bangle_owner import run_and_pair
from tests.rigs.programs import eventually
from tests.rigs.strength import strength_of


@pytest.fixture
def watches():
    made = []
    yield lambda *wrist, **options: made.append(Bangle(*wrist, **options)) or made[-1]
    for watch in made:
        watch.close()
        assert "Uncaught" not in watch.console, watch.console


@pytest.fixture
def watch(watches):
    """It runs our program."""
    made = watches()
    install(made)
    made.advance(2)
    return made


@pytest.fixture
def machine(watch):
    return Machine(watch).give_key()


class WatchDesk(Desk):
    def enrol(self, _method):
        """Without the minute that only `verify` needs."""
        self.said = run_and_pair(self.heartauth, self.band, "enroll", self.user, answers="yn")
        self.band.speed = 1

    def hurry(self, seconds):
        self.band.speed = 10
        self.let_pass(seconds)
        self.band.speed = 1

    def at_work(self):
        self.vouch()
        self.band.speed = 10
        eventually(lambda: self.device()["state"] == "trusted")
        self.band.speed = 1
        eventually(lambda: self.status()["trusted"])
        return self

    def press_when(self, words):
        def is_shown():
            return words in (self.band.card or "")

        eventually(is_shown)
        self.let_pass(1)
        assert is_shown()
        self.band.press()


@pytest.fixture
def watch_desk(heartauth, bluez, logind, watches, as_root, monkeypatch):
    monkeypatch.setenv("SUDO_USER", USER)
    watch = watches()

    def make(config=LOCK, wrist=None):
        if wrist:
            watch.wear(wrist)
        return WatchDesk(heartauth, bluez, logind, watch, config)

    with strength_of(watch, heartauth.home):
        yield make
        heartauth.stop_all()
