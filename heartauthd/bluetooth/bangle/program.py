"""Stores our program on a watch through its console, and takes it off again.

The watch holds these files of ours. The owner's apps and settings are never changed.

    heartauth.code        the program
    heartauth.0.boot.js   one line that runs it after each change of app, before other boot files
    heartauth.info        what the App Loader needs to list it, and to delete it
    heartauth.m.MACHINE   one for each machine that uses it
"""

import base64
import hashlib
import json
import re
import socket
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import msgspec

from heartauthd.bluetooth.bangle import messages
from heartauthd.bluetooth.bangle.console import Console
from heartauthd.common.errors import Unavailable
from heartauthd.common.locations import Home, shipped

# The first that has the passkey event, closes its console for it, and can name an overlay.
MIN_FIRMWARE = 22
_PARTS = ("bangle-js2-wear.js", "bangle-js2-phone.js", "bangle-js2.js")
_CODE, _UPLOAD, _BOOT = "heartauth.code", "heartauth.new", "heartauth.0.boot.js"
_INFO, _MACHINES = "heartauth.info", "heartauth.m."
_STORAGE = 'require("Storage")'
# Whatever is wrong with the program, the watch must still start.
_LOADER = f'try{{eval({_STORAGE}.read("{_CODE}"))}}catch(e){{print(e)}}'
# A line of this fits the console's input buffer, also while the watch is busy.
_CHUNK_BYTES = 384
# Making room in the watch's storage takes long, and so does rebuilding its boot code.
_WRITE_S, _RELOAD_S = 60.0, 30.0
_GREETING_S = 1.5
PROGRAMMABLE = 'On the watch, open Settings, then Bluetooth, and turn "Programmable" on.'
_APP_LOADER = "the App Loader at banglejs.com/apps"


@dataclass(frozen=True)
class Program:
    code: bytes
    version: int


@cache
def current() -> Program:
    sources = "\n".join((shipped("firmware_profiles") / name).read_text("ascii") for name in _PARTS)
    text = f"(function (parts) {{\n{sources}\n}})({{}});"
    lines = (line.strip() for line in text.splitlines())
    code = "\n".join(line for line in lines if line and not line.startswith("//"))
    (version,) = re.findall(r"^const VERSION = (\d+);$", code, re.MULTILINE)
    return Program(code.encode(), int(version))


def hello() -> messages.Hello:
    """The watch keeps one key for each `machine`, which tells it nothing of this one."""
    name = identity = socket.gethostname().partition(".")[0]
    with suppress(OSError):
        identity = Path("/etc/machine-id").read_text().strip() or name
    digest = hashlib.sha256(f"heartauth {identity} {Home.for_daemon().data}".encode())
    return messages.Hello(digest.hexdigest()[:8], messages.showable(name))


async def greet(console: Console, within_s: float = 2 * _GREETING_S) -> messages.Greeting | None:
    """None if the program does not run. A line that arrives during a change of app is lost."""
    for _ in range(round(within_s / _GREETING_S)):
        if greeting := await console.greet(hello(), _GREETING_S):
            return greeting
    return None


def is_outdated(greeting: messages.Greeting) -> bool:
    return greeting.version < current().version


async def check_watch(console: Console) -> None:
    """Raises unless the program can be stored on it, and can run there."""
    reply = await console.value("[process.env.HWVERSION,process.env.VERSION]")
    if reply is None:
        cause = f'the console of {console.label} is silent, so "Programmable" seems to be off'
        raise Unavailable(cause, PROGRAMMABLE)
    model, firmware = None, ""
    with suppress(msgspec.ValidationError):
        model, firmware = msgspec.convert(reply.value, tuple[int | None, str])
    address = console.label.rpartition(" ")[2]
    if model != 2:
        found = f"a Bangle.js {model}" if model else "not a Bangle.js"
        raise Unavailable(f"{address} is {found}, and heartauth runs only on a Bangle.js 2")
    release = re.match(r"(\d+)v(\d+)", firmware)
    if not release or (int(release[1]), int(release[2])) < (2, MIN_FIRMWARE):
        raise Unavailable(
            f"the firmware of {console.label} is too old: it has {messages.showable(firmware)}, "
            f"and heartauth needs 2v{MIN_FIRMWARE}",
            f'Update it with "Firmware Update" in {_APP_LOADER}.',
        )


async def install(console: Console) -> messages.Greeting:
    """It takes the place of what is there only once all of it has arrived and been checked."""
    program = current()
    for at in range(0, len(program.code), _CHUNK_BYTES):
        chunk = quoted(program.code[at : at + _CHUNK_BYTES])
        await _write(console, f'{_STORAGE}.write("{_UPLOAD}",{chunk},{at},{len(program.code)})')
    uploaded = f'{_STORAGE}.read("{_UPLOAD}")'
    digest = base64.b64encode(hashlib.sha256(program.code).digest()).decode()
    await _write(console, f'btoa(E.toString(require("crypto").SHA256({uploaded})))=="{digest}"')
    info = {"id": "heartauth", "name": "heartauth", "type": "bootloader"}
    info |= {"version": f"0.{program.version:02d}", "files": f"{_INFO},{_BOOT},{_CODE}"}
    await _write(console, f'{_STORAGE}.write("{_INFO}",{quoted(json.dumps(info).encode())})')
    # In one line, since the program that is running lies in the file that is replaced.
    steps = (
        f'{_STORAGE}.write("{_CODE}",{uploaded})',
        f'{_STORAGE}.write("{_BOOT}",{quoted(_LOADER.encode())})',
        f'({_STORAGE}.erase("{_UPLOAD}"),load(),true)',
    )
    await _write(console, "&&".join(steps))
    if greeting := await greet(console, _RELOAD_S):
        return greeting
    raise Unavailable(
        f"heartauth's program is stored on {console.label}, but does not start",
        f'Install or update "Bootloader" in {_APP_LOADER}, and try again.',
    )


async def register(console: Console) -> None:
    await _write(console, f'{_STORAGE}.write("{_MACHINES}{hello().machine}","1")')


async def uninstall(console: Console) -> str:
    """It stays for as long as another machine uses it."""
    console.order(messages.Leave())
    own, others = f"{_MACHINES}{hello().machine}", f"/^{re.escape(_MACHINES)}/"
    reply = await console.value(f'({_STORAGE}.erase("{own}"),{_STORAGE}.list({others}).length)')
    if reply is None:
        raise Unavailable('"Programmable" is off')
    if reply.value:
        return f"heartauth's program stays on {console.label}, since another machine uses it."
    erase = f"{_STORAGE}.list(/^heartauth\\./).forEach(name=>{_STORAGE}.erase(name))"
    await _write(console, f"({erase},load(),true)")
    return (
        f"Took heartauth's program off {console.label}. Anyone in range can use its console "
        "again, unless you set a passkey in its settings."
    )


def quoted(data: bytes) -> str:
    return f'atob("{base64.b64encode(data).decode()}")'


async def _write(console: Console, expression: str) -> None:
    """The expression is true if it has worked."""
    reply = await console.value(f"(()=>{{try{{return {expression}}}catch(e){{}}}})()", _WRITE_S)
    if not (reply and reply.value):
        raise Unavailable(
            f"{console.label} could not store a file",
            "Its storage may be full: delete an app, and try again. The watch works as before.",
        )
