"""Writes the D-Bus rules that keep other users from a wearable's characteristics.

BlueZ lets every local user read any characteristic, subscribe to it, and end another program's
subscription. A D-Bus rule can name one object but no prefix, so each device gets a file that lists
its objects. The broker of records answers for this module, since only root may write such rules.

`conceal ADDRESS PATH...` replaces that device's rules, or with no path removes them. The answer is
`new`, `changed` or `unchanged`.
"""

import grp
import os
import re
from pathlib import Path

from heartauthd.common.files import atomically
from heartauthd.common.vocabulary import ADDRESS

_OBJECT = re.compile(
    r"/org/bluez/hci\d+/dev(_[0-9A-F]{2}){6}/service[0-9a-f]{4}/char[0-9a-f]{4}(/desc[0-9a-f]{4})?",
    re.ASCII,
)
# Distributions open BlueZ to these groups, and a group's rule outranks the default.
_GROUPS = ("bluetooth", "lp", "netdev")
_CALLS = '<{} send_destination="org.bluez" send_type="method_call" send_path="{}"/>'
_SIGNALS = '<{} receive_sender="org.bluez" receive_type="signal" receive_path="{}"/>'


def conceal(address: str, paths: list[str]) -> str:
    """systemd names the folder, which the bus reads through systemd/dbus-private.conf."""
    if not ADDRESS.fullmatch(address) or not all(map(_OBJECT.fullmatch, paths)):
        raise ValueError(address, paths)
    if not (folder := os.environ.get("CONFIGURATION_DIRECTORY")):
        return "unchanged"
    file = Path(folder, f"{address.replace(':', '_')}.conf")
    before = file.read_text() if file.exists() else ""
    after = _rules(sorted(paths)) if paths else ""
    if after == before:
        return "unchanged"
    if not after:
        file.unlink()
        return "changed"
    with atomically(file, 0o644) as writing:  # The bus would not start with half a file.
        writing.write(after.encode())
    return "changed" if before else "new"


def _rules(paths: list[str]) -> str:
    verdicts = {'context="default"': "deny"}
    verdicts |= {f'group="{group}"': "deny" for group in _GROUPS if _exists(group)}
    verdicts |= {'user="root"': "allow", 'user="heartauth"': "allow"}
    lines = ["<!-- Written by heartauth, which removes it with the device. -->", "<busconfig>"]
    for whom, verdict in verdicts.items():
        lines.append(f"  <policy {whom}>")
        for path in paths:
            lines.append(f"    {_CALLS.format(verdict, path)}")
            lines.append(f"    {_SIGNALS.format(verdict, path)}")
        lines.append("  </policy>")
    return "\n".join([*lines, "</busconfig>\n"])


def _exists(group: str) -> bool:
    try:
        grp.getgrnam(group)
    except KeyError:
        return False
    return True
