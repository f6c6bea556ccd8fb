"""GNOME with gdm, and sddm, on a real system. It is slow, and not part of CI."""

import pytest

from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer
from tests.system.gnome import Gnome

MEMORY = "4G"
CONFIG = '[lock]\nusers = ["alice"]'


@pytest.fixture(scope="module")
def strap(office):
    return office.radio.bring(H10(Wearer.simulated("alice", duration_s=6000), speed=1))


@pytest.fixture(scope="module")
def gnome(office):
    return Gnome(office)


def test_install_and_enrol(office, strap):
    office.install(CONFIG)
    office.enrol("alice", strap)
    for service in ("gdm-password", "sddm"):
        office.heartauth(f"pam enable {service} --yes")
    office.wait_until_trusted()
