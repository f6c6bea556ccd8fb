import gc
import os
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.rigs.bluez import BlueZ
from tests.rigs.bus import PrivateBus
from tests.rigs.enrolled import EnrolledStores
from tests.rigs.logind import Logind
from tests.rigs.programs import Heartauth
from tests.rigs.releases import Release

# A shell ignores Ctrl-C for its background jobs, and the programs under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")
# What importing the tests makes stays for good. Searching it for garbage would take a quarter of
# each worker's start, and as long again at its end.
gc.disable()


def pytest_collection_finish():
    gc.freeze()
    gc.enable()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Tests on the private bus mostly wait for real timers, and the others mostly compute.

    Each worker is given one stretch of the list. With both kinds spread evenly over it, the
    processor works while the timers run. That ends a module's fixtures early, so give a costly
    fixture the scope `session`.
    """
    if not hasattr(config, "workerinput"):
        return
    waiting = [item for item in items if "bus" in item.fixturenames]
    computing = [item for item in items if "bus" not in item.fixturenames]
    places = {}
    for kind in (waiting, computing):
        for number, item in enumerate(kind):
            places[item] = number / len(kind)
    items.sort(key=places.get)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("HEARTAUTH_NO_SKIP"):
        report.outcome, report.longrepr = "failed", f"HEARTAUTH_NO_SKIP forbids: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _away_from_this_machine(monkeypatch, tmp_path):
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/no-bus")
    monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", f"unix:path={tmp_path}/no-bus")
    monkeypatch.setenv("HEARTAUTH_HOME", str(tmp_path / "no-home"))
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # Other tests have the other cores.
    for name in ("SUDO_USER", "NOTIFY_SOCKET", "HEARTAUTH_DEBUG"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def corpora():
    if not (folder := os.environ.get("HEARTAUTH_CORPORA")):
        pytest.skip("HEARTAUTH_CORPORA does not name the real recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def run_folder(tmp_path_factory):
    """Shared by all of a run's workers."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session")
def enrolled_stores(run_folder):
    return EnrolledStores(run_folder / "enrolled")


@pytest.fixture
def as_root():
    if os.geteuid():
        pytest.skip("only root can vouch, install, or act as another user")


@pytest.fixture
def heartauth():
    # Not under tmp_path: a socket's path has room for about 100 characters.
    with tempfile.TemporaryDirectory(prefix="heartauth-") as folder:
        programs = Heartauth(Path(folder) / "home")
        yield programs
        programs.stop_all()
        print(log := programs.daemon_log())
        assert "Traceback" not in log


@pytest.fixture
def bus(monkeypatch):
    private = PrivateBus()
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", private.address)
    yield private
    private.close()


@pytest.fixture
def bluez(bus):
    service = BlueZ(bus)
    bus.run(service.start)
    return service


@pytest.fixture
def release_of_bluez(bus):
    """Instead of `bluez`: call it with the minor version."""

    def start(minor, **options):
        service = Release(bus, minor, **options)
        bus.run(service.start)
        return service

    return start


@pytest.fixture
def logind(bus):
    service = Logind(bus)
    bus.run(service.start)
    return service


@pytest.fixture
def subset(corpora, tmp_path):
    """A manifest of a corpus's first people."""

    def subset(corpus, people, skip=0, step=1):
        header, *rows = (corpora / corpus / "manifest.csv").read_text().splitlines()
        kept = list(dict.fromkeys(row.split(",")[0] for row in rows))[skip : skip + people : step]
        cells = (row.rpartition(",") for row in rows if row.split(",")[0] in kept)
        path = tmp_path / f"{corpus}-{skip}.csv"
        path.write_text(
            "\n".join([header, *(f"{start},{corpora / corpus / file}" for start, _, file in cells)])
        )
        return path

    return subset
