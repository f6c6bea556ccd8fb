"""The key in the real daemon, with its real service, and an emulated logind and wearable."""

import pwd
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from fido2.client import ClientError

from tests.daemon.conftest import USER, desk, strap_desk  # noqa: F401
from tests.passkeys.rigs import Site, Units
from tests.rigs.programs import eventually
from tests.watch.conftest import watch_desk, watches  # noqa: F401


@pytest.fixture
def units(heartauth):
    heartauth.home.mkdir(exist_ok=True)
    with closing(Units(heartauth.home)) as units:
        yield units


@pytest.fixture
def pool():
    with ThreadPoolExecutor() as pool:
        yield pool


def test_a_press_on_the_watch_signs_in_and_two_requests_get_nothing(watch_desk, units, pool):  # noqa: F811
    here = watch_desk("")
    here.heartauth("passkeys", "on")
    here.wait_for("worn")
    site = Site(eventually(lambda: units.device).open())
    with pytest.raises(ClientError):
        site.register()
    assert "password" in here.status()["notice"]["body"]

    here.at_work()
    for request, purpose in ((site.register, "New passkey"), (site.sign_in, "Sign in")):
        waiting = pool.submit(request)
        eventually(lambda: purpose in (here.band.card or ""))  # noqa: B023
        assert not waiting.done()
        here.press_when("example.com")
        assert waiting.result()

    first = pool.submit(site.sign_in)
    eventually(lambda: "Sign in" in (here.band.card or ""))
    with pytest.raises(ClientError):
        Site(units.device.open()).sign_in()
    assert isinstance(first.exception(), ClientError)
    eventually(lambda: "Sign in" not in (here.band.card or ""))
    uses = [event.removeprefix("passkey-") for event in here.events() if "passkey" in event]
    assert uses == ["refused", "created", "used", "refused", "refused"]
    assert "signed for example.com (alice)" in here.heartauth("log").stdout


def test_the_key_is_there_only_for_its_user_and_cannot_stop_a_login(strap_desk, units, pool):  # noqa: F811
    here, heartauth, logind = strap_desk, strap_desk.heartauth, strap_desk.logind
    eventually(here.unlocks)
    assert not units.devices
    heartauth("passkeys", "on")
    waiting = pool.submit(Site(eventually(lambda: units.device).open()).register)
    eventually(lambda: waiting.done() or here.band.double_tap() or here.let_pass(4))
    assert waiting.result()

    # Even a service that hangs loses the device.
    units.services[-1].send_signal(signal.SIGSTOP)
    assert here.unlocks()
    logind.change("c1", LockedHint=True)
    eventually(lambda: not units.device)
    logind.change("c1", LockedHint=False)
    eventually(lambda: units.device)

    logind.open_session("c2", "root", active=False)
    logind.change("c1", Active=False), logind.change("c2", Active=True)
    eventually(lambda: not units.device)
    logind.change("c2", Active=False), logind.change("c1", Active=True)
    earlier = eventually(lambda: len(units.services) == 3 and units.device)

    units.services[-1].kill()
    assert here.unlocks()
    eventually(lambda: units.device not in (None, earlier))
    heartauth("passkeys", "off")
    eventually(lambda: not units.device)

    for folder in (heartauth.home.parent, heartauth.home):
        folder.chmod(0o755)
    uid = pwd.getpwnam(USER).pw_uid
    (passkey,) = heartauth.ask(uid, op="passkeys", user=USER)["data"]
    assert heartauth.ask(uid, op="passkeys", user="root")["data"]["code"] == 6
    for op in ("passkeys-remove", "passkeys-backed-up"):
        assert heartauth.ask(uid, op=op, user=USER, ids=[passkey["id"]])["data"]["code"] == 6
    heartauth("passkeys", "remove", "example.com", "--yes")
    assert "passkey-removed" in here.events()


def test_the_key_is_gone_behind_our_own_lock_also_if_the_locker_reports_nothing(strap_desk, units):  # noqa: F811
    here = strap_desk
    here.logind.reports_locks = False

    def passes_swaylock():
        return here.from_a_locker("unlock", service="swaylock").startswith("0")

    eventually(passes_swaylock)
    here.heartauth("passkeys", "on")
    eventually(lambda: units.device)
    here.heartauth.ask(op="lock", user=USER)
    eventually(lambda: here.logind.locked and not units.device)
    eventually(passes_swaylock)
    eventually(lambda: units.device)


def test_the_daemon_starts_without_python_fido2_and_the_relay_needs_no_library():
    for module, unwanted in (("daemon.process", "fido2"), ("passkeys.uhid", "msgspec")):
        script = f"import sys, heartauthd.{module}; sys.exit({unwanted!r} in sys.modules)"
        subprocess.run([sys.executable, "-I", "-c", script], check=True)
