"""Under SELinux, with Debian's reference policy. Fedora's own policy is not at hand."""

import json

import pytest

from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer
from tests.system.office import BY_PIP

# The policy does not let the test's own agent run commands, so the kernel only logs.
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
    office.pip_install("current")
    office.run(f"chcon -R -t bin_t {BY_PIP}; {BY_PIP}/heartauth setup --yes")
    assert login_may_use_the_socket(office) and doctor(office)["ok"]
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
