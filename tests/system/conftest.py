"""One guest for each file, whose tests run in order and build on one another."""

import os
import tempfile
from pathlib import Path

import pytest

from tests.rigs.radio import Radio
from tests.system.machine import Machine
from tests.system.office import Office


@pytest.fixture(scope="module")
def office(request):
    debian = getattr(request.module, "DEBIAN", os.environ["HEARTAUTH_DEBIAN"])
    flavour = getattr(request.module, "FLAVOUR", "console")
    guest = Path(os.environ["HEARTAUTH_GUESTS"], f"{debian}-{flavour}")
    with tempfile.TemporaryDirectory(prefix="heartauth-") as folder:
        radio = Radio(f"{folder}/radio", getattr(request.module, "DUAL_MODE", False))
        hardware = getattr(request.module, "HARDWARE", {})
        machine = Machine(guest, guest.with_name(f"{debian}.img"), Path(folder), **hardware)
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
