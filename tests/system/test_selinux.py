"""Under SELinux, with Debian's reference policy. Fedora's own policy is not at hand."""

import json
from contextlib import contextmanager

import pytest

from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer
from tests.system.office import BY_PIP, until

# The guest's own services were not made for the policy, so it enforces only while a test streams.
HARDWARE = {"kernel": "security=selinux selinux=1 enforcing=0 audit=1"}
ASK = """
import os
path = b"/run/heartauth/heartauthd.sock"
label = os.getxattr(path, "security.selinux").rstrip(b"\\0")
login, check = b"system_u:system_r:local_login_t:s0", open("/sys/fs/selinux/access", "r+b", 0)
number = lambda name: int(open(f"/sys/fs/selinux/class/sock_file/{name}").read())
check.write(b"%s %s %d" % (login, label, number("index")))
print(bool(int(check.read().split()[0], 16) >> (number("perms/write") - 1) & 1))
"""
# Debian's policy lets the bus take bluetoothd's socket. Fedora's did not, until November 2025.
AS_FEDORA_WAS = """
cd /root; semodule --cil --extract base
grep -v 'allow system_dbusd_t bluetooth_t (unix_stream_socket (.*read' base.cil >edited
if cmp -s edited base.cil; then exit 1; fi
mv edited base.cil
sed '/edition_/d; /^; AcquireNotify/,$d' /mnt/clone/systemd/heartauth.cil >heartauth.cil
semodule --install base.cil --install heartauth.cil
"""
UNGUARDED = (
    "import asyncio, runpy; from heartauthd.bluetooth import access;"
    " access.check_selinux = lambda: asyncio.sleep(0);"
    " runpy.run_module('heartauthd.cli', run_name='__main__')"
)
UNCONFINED = "runcon unconfined_u:unconfined_r:unconfined_t:s0"
REFUSAL = "would end the Bluetooth service"


@contextmanager
def enforcing(office):
    office.run("setenforce 1")
    try:
        yield
    finally:
        office.run("setenforce 0")


def bluetoothd(office):
    return office.run("systemctl show --value --property MainPID bluetooth")


def record(office, strap, program=f"{BY_PIP}/heartauth"):
    """As root, since no other user may read an enrolled device."""
    arguments = f"record /tmp/ecg.csv --duration 3 --source ble:{strap.address}"
    return office.run(f"rm -f /tmp/ecg.csv; {UNCONFINED} {program} {arguments}", check=False)


def login_may_use_the_socket(office):
    """As the kernel would answer if it enforced."""
    return office.run(f"python3 - <<'END'{ASK}END") == "True\n"


def doctor(office):
    findings = json.loads(office.heartauth("doctor --json 2>/dev/null", check=False))
    return next(finding for finding in findings if finding["check"] == "SELinux")


@pytest.fixture(scope="module")
def strap(office):
    return office.radio.bring(H10(Wearer.simulated("alice", duration_s=3000), speed=1))


def test_setup_loads_the_module_and_login_is_denied_nothing_of_ours(office, strap):
    office.run(f"chcon -R -t bin_t {BY_PIP}; {BY_PIP}/heartauth setup --yes")
    assert login_may_use_the_socket(office) and doctor(office)["ok"]
    office.log_in(1, "alice")
    office.enrol("alice", strap)
    office.heartauth("pam enable login --yes")
    office.log_in_by_heart(2, "alice")
    assert "local_login_t" in office.run("ps -o label= -C login")
    denied = office.run("journalctl -b -o cat -g 'denied.*scontext=\\S*local_login_t'", check=False)
    assert not [line for line in denied.splitlines() if "heartauth" in line or "python" in line]


def test_without_it_doctor_says_so_and_no_second_factor_is_written(office):
    office.run("chcon -R -t var_run_t /run/heartauth")  # As it is labelled without the module.
    assert not login_may_use_the_socket(office)
    assert "heartauth setup" in doctor(office)["fix"]
    assert "SELinux" in office.heartauth("pam enable login --require --yes", check=False)
    office.run("restorecon -RF /run/heartauth")


def test_with_an_earlier_module_on_an_older_policy_the_daemon_asks_for_no_stream(office, strap):
    office.run(AS_FEDORA_WAS)
    assert "another release" in doctor(office)["detail"]
    office.run("systemctl stop heartauthd.socket heartauthd")
    before = bluetoothd(office)
    with enforcing(office):
        office.run("systemctl start heartauthd")
        until(lambda: REFUSAL in json.dumps(office.status()))
        assert REFUSAL in doctor(office)["detail"]
        office.run("systemctl stop heartauthd.socket heartauthd")
        assert REFUSAL in record(office, strap)
    assert bluetoothd(office) == before


def test_if_it_did_ask_bluetoothd_would_end(office, strap):
    before = bluetoothd(office)
    with enforcing(office):
        print(record(office, strap, f'{BY_PIP}/python -c "{UNGUARDED}"'))
    assert bluetoothd(office) != before
    office.machine.restart_bluez()


def test_setup_replaces_the_module_and_then_streams_flow(office, strap):
    office.heartauth("setup --yes")
    office.run("systemctl stop heartauthd.socket heartauthd")
    before = bluetoothd(office)
    with enforcing(office):
        said = record(office, strap)
        assert office.machine.holds("test $(wc -l </tmp/ecg.csv) -gt 300"), said
        office.run("systemctl start heartauthd")
        until(lambda: office.device()["heart_rate_bpm"])
        assert doctor(office)["ok"]
    assert bluetoothd(office) == before
