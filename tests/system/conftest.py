"""One guest for a run. Its tests run in order, and build on one another."""

import os
import tempfile
from pathlib import Path

import pytest

from tests.rigs.radio import Radio
from tests.system.machine import Machine
from tests.system.office import Office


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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and (office := item.funcargs.get("office")):
        report.sections.append(("the guest's journal, newest first", office.machine.journal()))
    return report
