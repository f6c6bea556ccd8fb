"""One guest for a run. Its tests run in order, and build on one another."""

import os
import tempfile
from pathlib import Path

import pytest

from tests.rigs.radio import Radio
from tests.system.machine import Machine
from tests.system.office import PAM, Office
from tests.system.sway import Sway


@pytest.fixture(scope="session")
def office(request):
    guest, disk = Path(os.environ["HEARTAUTH_GUEST"]), Path(os.environ["HEARTAUTH_GUEST_DISK"])
    scenes = request.session.items[0].module
    with tempfile.TemporaryDirectory(prefix="heartauth-") as folder:
        radio = Radio(f"{folder}/radio", getattr(scenes, "DUAL_MODE", False))
        machine = Machine(guest, disk, Path(folder), **getattr(scenes, "HARDWARE", {}))
        try:
            try:
                machine.wait_for_boot()
            except AssertionError:
                print(machine.journal())
                raise
            yield Office(machine, radio)
        finally:
            machine.close()
            radio.close()


@pytest.fixture(scope="session")
def sway(office):
    """The package is installed, and Alice sits at her desktop on the first console."""
    before = office.run(PAM)
    office.apt("install /mnt/current/heartauth_*.deb")
    assert office.run(PAM) == before
    office.log_in(1, "alice")
    desktop = Sway(office)
    desktop.start(console=1)
    return desktop


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and (office := item.funcargs.get("office")):
        report.sections.append(("the guest's journal, newest first", office.machine.journal()))
    return report
