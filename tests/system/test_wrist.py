"""An Angel Sensor on a wrist, with a pip install in private mode."""

import pytest

from heartauthd.common.vocabulary import Kind
from tests.rigs.angel import Angel
from tests.rigs.wearers import Wearer
from tests.system.office import BY_PIP, UNLOCKED, until


@pytest.fixture(scope="module")
def band(office):
    return office.radio.bring(Angel(Wearer.simulated("bob", Kind.PPG, 0, 2900), speed=1))


def test_it_needs_the_password_once(office, band):
    office.pip_install("current")
    office.run(f"{BY_PIP}/heartauth setup --private --yes")
    office.enrol("bob", band)
    office.heartauth("pam enable login --yes")
    office.wait_for("worn", "bob")
    assert UNLOCKED not in office.decision(lambda: office.give_name(3, "bob"), "bob")
    office.give_password(3, "bob")

    def is_in():
        return office.session(Name="bob", TTY="tty4")

    def passes_by_heart():
        """This stream is heavy for the guest. If it starves, the wear ends and needs a vouch."""
        office.run("systemctl restart getty@tty4")
        until(lambda: not is_in())
        until(lambda: office.status("bob")["devices"][0]["state"] in ("worn", "trusted"))
        decision = office.decision(lambda: office.give_name(4, "bob"), "bob")
        until(lambda: is_in() or office.shows(4, "Password:"))
        if "not been vouched" in decision:
            office.give_password(4, "bob")
        return UNLOCKED in decision and is_in()

    until(passes_by_heart)


def test_off_the_body_it_rests_until_it_is_put_on(office, band):
    band.take_off()
    until(lambda: not band.streaming)
    band.wear(Wearer.simulated("bob", Kind.PPG, 3000, 600))
    office.wait_for("worn", "bob")
