"""An Angel Sensor on a wrist, with a pip install in private mode."""

import pytest

from heartauthd.common.vocabulary import Kind
from tests.rigs.angel import Angel
from tests.rigs.wearers import Wearer
from tests.system.office import BY_PIP, UNLOCKED, until


@pytest.fixture(scope="module")
def band(office):
    return office.radio.bring(Angel(Wearer.simulated("bob", Kind.PPG), speed=1))


def test_it_needs_the_password_once(office, band):
    office.pip_install("current")
    office.run(f"{BY_PIP}/heartauth setup --private --yes")
    office.enrol("bob", band)
    office.heartauth("pam enable login --yes")
    office.wait_for("worn", "bob")
    assert UNLOCKED not in office.decision(lambda: office.give_name(3, "bob"), "bob")
    office.give_password(3, "bob")
    office.wait_for("trusted", "bob")
    office.log_in_by_heart(4, "bob")


def test_off_the_body_it_rests_until_it_is_put_on(office, band):
    band.take_off()
    until(lambda: not band.streaming)
    band.wear(Wearer.simulated("bob", Kind.PPG, 3000, 600))
    office.wait_for("worn", "bob")
