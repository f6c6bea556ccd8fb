"""Runs stacks with the real pam_unix, pam_faillock and pam_shells, on a scratch /etc.

That folder is mounted over /etc in a mount namespace that only the one login sees.
"""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

# Of the password `secret`.
HASH = "$5$tests$zDXD8B4Ob2XCwi9FeVvl6Hlzy1e8pmESJr1bcInXFB5"
_ABSENT = {
    "selinux_permit": "auth=ignore",
    "(sss|systemd_home)": "auth=user_unknown acct=user_unknown",
    "(gnome_keyring|cap)": "auth=success",
}
_LOGIN = """
import pathlib, sys, pam
service, password, account = sys.argv[1:]
outcome = pam.authenticate(pathlib.Path("/etc/pam.d"), service, "alice", password, account=account)
print(outcome.granted, outcome.asked_password)
"""


def with_etc(etc, *command):
    mount = 'mount --bind "$0" /etc && exec "$@"'
    return ["unshare", "--mount", "--propagation=private", "sh", "-c", mount, etc, *command]


@dataclass(frozen=True)
class Result:
    granted: bool
    vouched: bool
    prompted: bool
    heart_asked: bool


class Accounts:
    def __init__(self, root, folder):
        self._root, self.etc = root, folder
        for name in ("pam.d", "security", "tally"):
            (folder / name).mkdir(parents=True)
        self._write(
            {
                "passwd": "root:x:0:0::/:/bin/sh\nalice:x:1000:1000::/:/bin/sh\n",
                "group": "root:x:0:\nalice:x:1000:\n",
                "nsswitch.conf": "passwd: files\ngroup: files\nshadow: files\n",
                "environment": "",
                "security/faillock.conf": "dir = /etc/tally\ndeny = 2\n",
                **{f"security/{n}.conf": "" for n in ("pam_env", "access", "time", "group")},
            }
        )
        self.reset()

    def _write(self, files):
        for name, text in files.items():
            (self.etc / name).write_text(text)

    def reset(self, expires="", shell="/bin/sh", nologin=False, hash_=HASH):
        self._write({"shadow": f"alice:{hash_}:20000:0:99999:7::{expires}:\n", "shells": shell})
        for path in (self.etc / "tally/alice", self.etc / "nologin"):
            path.unlink(missing_ok=True)
        if nologin:
            self._write({"nologin": "Closed.\n"})

    def log_in(self, service, password="wrong", heart=False, finger=False, factor=True):
        self._write(
            {
                "calls": "",
                "helper": '#!/bin/sh\necho "$PAM_TYPE $*" >>/etc/calls\n'
                f'case "$*" in *unlock) {str(heart).lower()};; '
                f"*require) {str(factor).lower()};; esac\n",
            }
        )
        (self.etc / "helper").chmod(0o755)
        modules = _ABSENT | {"fprintd": f"auth={'success' if finger else 'authinfo_unavail'}"}
        for path in (self._root / "etc/pam.d").glob("[!.]*"):
            text = re.sub(r"\S*heartauth-pam", "/etc/helper", path.read_text())
            for module, answers in modules.items():
                text = re.sub(rf"pam_{module}\.so.*", f"pam_debug.so {answers}", text)
            self._write({f"pam.d/{path.name}": text})
        account = "" if "lock" in service or service == "kde" else "yes"
        command = ["/usr/bin/python3", "-BSc", _LOGIN, service, password, account]
        said = subprocess.check_output(with_etc(self.etc, *command), cwd=Path(__file__).parent)
        granted, prompted = (word == b"True" for word in said.split())
        calls = (self.etc / "calls").read_text().splitlines()
        both_steps = {"auth --two-step vouch", "account --two-step vouch"} <= set(calls)
        heart_asked = any(call.endswith("unlock") for call in calls)
        return Result(granted, both_steps or "auth vouch" in calls, prompted, heart_asked)
