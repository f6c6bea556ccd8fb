"""Runs stacks with the real pam_unix, pam_faillock and pam_shells, on a scratch /etc.

That folder is mounted over /etc in a mount namespace that only the logins see.
"""

import json
import os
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
# Stays in the namespace, and runs one login for each line that it reads.
_LOGINS = """
import json, os, pathlib, sys, pam
for line in sys.stdin:
    service, user, password, account, uid = json.loads(line)
    if os.fork() == 0:
        os.setuid(uid)
        got = pam.authenticate(pathlib.Path("/etc/pam.d"), service, user, password, account=account)
        print(json.dumps([got.granted, got.asked_password, got.said]), flush=True)
        os._exit(0)
    if os.wait()[1]:
        break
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
    # Whether a line gave the helper the password for the password service.
    handed_over: bool
    said: str


class Accounts:
    def __init__(self, root, folder, user="alice", uid=1000):
        self._root, self.etc, self._user, self.uid = root, folder, user, uid
        self._logins = None
        for name in ("pam.d", "security", "tally"):
            (folder / name).mkdir(parents=True)
        self._write(
            {
                "passwd": f"root:x:0:0::/:/bin/sh\n{user}:x:{uid}:{uid}::/:/bin/sh\n",
                "group": f"root:x:0:\n{user}:x:{uid}:\n",
                "nsswitch.conf": "passwd: files\ngroup: files\nshadow: files\n",
                "environment": "",
                "security/faillock.conf": "dir = /etc/tally\ndeny = 2\n",
                **{f"security/{n}.conf": "" for n in ("pam_env", "access", "time", "group")},
            }
        )
        self.tally = folder / "tally" / user
        self.reset()

    def _write(self, files):
        for name, text in files.items():
            if not (self.etc / name).exists() or (self.etc / name).read_text() != text:
                (self.etc / name).write_text(text)

    def reset(self, expires="", shell="/bin/sh", nologin=False, hash_=HASH):
        shadow = f"{self._user}:{hash_}:20000:0:99999:7::{expires}:\n"
        self._write({"shadow": shadow, "shells": shell})
        self.tally.write_bytes(b"")
        os.chown(self.tally, self.uid, 0)
        (self.etc / "nologin").unlink(missing_ok=True)
        if nologin:
            self._write({"nologin": "Closed.\n"})

    def log_in(self, service, password="wrong", heart=False, finger=False, factor=True, uid=0):
        """/etc/heartauth-pam is the real helper, if a test has put it there."""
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
            text = path.read_text().replace("/opt/heartauth-pam", "/etc/helper")
            for module, answers in modules.items():
                text = re.sub(rf"pam_{module}\.so[^#\n]*", f"pam_debug.so {answers} ", text)
            self._write({f"pam.d/{path.name}": text})
        has_account = "lock" not in service and service != "kde"
        granted, prompted, said = self._run(service, self._user, password, has_account, uid)
        calls = (self.etc / "calls").read_text().splitlines()
        as_root = {call.replace(" --typed", "") for call in calls}
        both_steps = {"auth --two-step vouch", "account --two-step vouch"} <= as_root
        return Result(
            granted,
            vouched=both_steps or "auth vouch" in as_root,
            prompted=prompted,
            heart_asked=any(call.endswith("unlock") for call in calls),
            handed_over=any("--typed" in call and call.endswith("vouch") for call in calls),
            said=said,
        )

    def _run(self, *login):
        if self._logins is None:
            command = with_etc(self.etc, "/usr/bin/python3", "-BSc", _LOGINS)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self._logins = subprocess.Popen(command, cwd=Path(__file__).parent, **pipes)
        print(json.dumps(login), file=self._logins.stdin, flush=True)
        return json.loads(self._logins.stdout.readline())

    def close(self):
        if self._logins:
            self._logins.kill()
            self._logins.communicate()
