"""Stores in which an emulated band is enrolled already. Each is made once in a run, and copied."""

import fcntl
import shutil
import tempfile
from pathlib import Path

from tests.rigs.bluez import BlueZ
from tests.rigs.bus import PrivateBus
from tests.rigs.logind import Logind
from tests.rigs.polar import H10, OH1, VeritySense
from tests.rigs.programs import Heartauth

# The band's clock goes on from here, so that no probe repeats the signal that was enrolled.
_ENROLMENT_S = 200


class EnrolledStores:
    """`folder` is shared by the run's workers."""

    def __init__(self, folder):
        self._folder = folder

    def can_stand_in(self, band):
        """A band with a fault switched on, a real recording or a key on disk enrols for itself."""
        if type(band) not in (H10, OH1, VeritySense) or not band.wearer.name:
            return False
        has_fault = any(hasattr(type(band), name) for name in vars(band))
        return band.pairs and not (has_fault or band.bonded or band.carrier.storage)

    def copy(self, band, user, method, home):
        """Leaves the home and the band as `heartauth enroll` would."""
        name = "-".join((type(band).__name__, band.address, band.wearer.name, user, method))
        made = self._folder / name / "home"
        made.parent.mkdir(parents=True, exist_ok=True)
        with (made.parent / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not made.exists():
                _enrol(type(band)(band.wearer, band.address, speed=40), user, method, made)
        shutil.copytree(made, home, dirs_exist_ok=True)
        band.connections += 1
        band.pairings += 1
        band.clock_s += _ENROLMENT_S
        band.carrier.run(band.carrier.set_bond, band, True)


def _enrol(band, user, method, home):
    with tempfile.TemporaryDirectory(prefix="heartauth-") as folder:
        bus, heartauth = PrivateBus(), Heartauth(Path(folder, "home"))
        try:
            bluez, logind = BlueZ(bus), Logind(bus)
            bus.run(bluez.start)
            bus.run(logind.start)
            bluez.bring(band)
            logind.callers_session = logind.open_session("c1", user)
            daemon = heartauth.start_daemon(env={"DBUS_SYSTEM_BUS_ADDRESS": bus.address})
            reply = heartauth.ask(op="enroll", order={"user": user, "method": method}, live={})
            assert reply["type"] == "result", reply
            band.leave()  # Before a wear can begin.
            daemon.terminate()
            daemon.wait(60)
        finally:
            heartauth.stop_all()
            bus.close()
        shutil.copytree(heartauth.home, home, ignore=shutil.ignore_patterns("*.sock"))
