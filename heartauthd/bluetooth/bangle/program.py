"""Stores our program on a watch, and takes it off again. All of it goes through the session.

The watch holds these files of ours:

    heartauth.c.CHECKSUM  the program. An update is stored beside it, and then takes its place
    heartauth.0.boot.js   one line that runs it after each change of app, before other boot files
    heartauth.app.js      its entry in the launcher, which takes the watch from a phone by hand
    heartauth.info        what the App Loader needs to list it, and to delete it
    heartauth.m.MACHINE   the secret of each machine that uses it
"""

import base64
import hashlib
import json
import re
import socket
import time
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from heartauthd.bluetooth.bangle import messages
from heartauthd.bluetooth.bangle.console import Console
from heartauthd.common.errors import Unavailable
from heartauthd.common.locations import Home, shipped

STORAGE = 'require("Storage")'
BOOT, INFO, MACHINES = "heartauth.0.boot.js", "heartauth.info", "heartauth.m."
_APP, _OFFER = "heartauth.app.js", 'Bangle.emit("heartauth-offer");Bangle.showClock()'
# A line of this fits the watch's input buffer, also while the watch is busy.
CHUNK_BYTES = 512
# Making room in the watch's storage takes long.
_WRITE_S = 60.0
# A line that arrives during a change of app can be lost, and a busy watch answers late.
_GREETING_WAITS_S = (1.5, 3.0, 6.0)
_RELOAD_WAITS_S = (*_GREETING_WAITS_S, 10.0, 40.0)


@dataclass(frozen=True)
class Program:
    code: str

    @property
    def version(self) -> int:
        (version,) = re.findall(r"^const VERSION = (\d+);$", self.code, re.MULTILINE)
        return int(version)

    @property
    def checksum(self) -> int:
        return zlib.crc32(self.code.encode())

    @property
    def file(self) -> str:
        return f"heartauth.c.{self.checksum:08x}"


def joined(*names: str) -> str:
    """Those files of firmware_profiles as one script, without indentation and comments."""
    sources = ((shipped("firmware_profiles") / name).read_text("ascii") for name in names)
    lines = (line.strip() for source in sources for line in source.splitlines())
    code = "\n".join(line for line in lines if line and not line.startswith("//"))
    return f"(function (parts) {{\n{code}\n}})({{}});"


@cache
def current() -> Program:
    parts = (f"bangle-js2-{part}.js" for part in ("channel", "screen", "wear", "phone"))
    return Program(joined(*parts, "bangle-js2.js"))


def machine_name() -> str:
    return messages.keep_start(socket.gethostname().partition(".")[0], messages.MAX_NAME)


def start_order() -> messages.Order:
    return {"do": "start", "name": machine_name(), "time": int(time.time())}


def machine_id() -> str:
    """By which the watch finds this machine's secret. It tells nothing else of the machine."""
    identity = machine_name()
    with suppress(OSError):
        identity = Path("/etc/machine-id").read_text().strip() or identity
    return hashlib.sha256(f"heartauth {identity} {Home.for_daemon().data}".encode()).hexdigest()[:8]


async def greet(
    console: Console, secret: bytes, after_load: bool = False
) -> messages.Greeting | None:
    """None if the program does not run. The boot code takes long to rebuild itself."""
    for wait_s in _RELOAD_WAITS_S if after_load else _GREETING_WAITS_S:
        if greeting := await console.greet(machine_id(), secret, wait_s):
            return greeting
    return None


async def upload(console: Console, program: Program) -> None:
    """Nothing runs the file until the steps of `switch_to` have been taken."""
    file, size = f'"{program.file}"', len(program.code)
    is_whole = f'E.CRC32({STORAGE}.read({file})||"")=={program.checksum}'
    if (reply := await console.value(is_whole, wait_s=_WRITE_S)) and reply.value:
        return
    try:
        for at in range(0, size, CHUNK_BYTES):
            chunk = program.code[at : at + CHUNK_BYTES]
            await write(console, f"{STORAGE}.write({file},data,{at},{size})", chunk)
        await write(console, is_whole)
    except Unavailable:
        await console.value(f"{STORAGE}.erase({file})")
        raise


def switch_to(program: Program) -> list[str]:
    """Expressions, each of which is true if it has worked. `load()` must follow."""
    info = {"id": "heartauth", "name": "heartauth", "src": _APP, "data": f"{MACHINES}*"}
    info |= {"version": f"0.{program.version:02d}", "files": f"{INFO},{_APP},{BOOT},{program.file}"}
    # Whatever is wrong with the program, the watch must still start.
    loader = f'try{{eval({STORAGE}.read("{program.file}"))}}catch(e){{print(e)}}'
    return [
        stored(_APP, _OFFER),
        stored(INFO, json.dumps(info)),
        stored(BOOT, loader),
        _at_exit(erased(r"^heartauth\.(c|new)", f'name!="{program.file}"')),
    ]


def registered(machine: str, secret: bytes) -> str:
    return stored(f"{MACHINES}{machine}", base64.b64encode(secret).decode())


def stored(name: str, text: str) -> str:
    return f'{STORAGE}.write("{name}",{json.dumps(text)})'


def erased(pattern: str, condition: str = "true") -> str:
    return f"!{STORAGE}.list(/{pattern}/).forEach(name=>{{if({condition}){STORAGE}.erase(name)}})"


def _at_exit(expression: str) -> str:
    """A running program is read from its file, so that can be erased only once it has ended."""
    return f'!E.on("kill",()=>{expression})'


async def reload_after(console: Console, steps: list[str]) -> None:
    """In one order, so that a lost link cannot fall between the steps."""
    await write(console, "&&".join([*steps, "!load()"]))


async def uninstall(console: Console) -> str:
    """It stays for as long as another machine uses it."""
    console.order({"do": "drop"})
    own, machines = f"{MACHINES}{machine_id()}", f"/^{re.escape(MACHINES)}/"
    reply = await console.value(f'({STORAGE}.erase("{own}"),{STORAGE}.list({machines}).length)')
    if reply is None:
        raise Unavailable("it does not answer")
    if reply.value:
        return f"heartauth's program stays on {console.label}, since another machine uses it."
    await reload_after(console, [f'!{STORAGE}.erase("{BOOT}")', _at_exit(erased(r"^heartauth\."))])
    return (
        f"Took heartauth's program off {console.label}. Its console stays closed until you turn "
        '"Programmable" on in its Bluetooth settings.'
    )


async def write(console: Console, expression: str, data: str = "") -> None:
    """The expression is true if it has worked."""
    reply = await console.value(expression, data, _WRITE_S)
    if not (reply and reply.value):
        raise Unavailable(
            f"{console.label} could not store a file",
            "Its storage may be full: delete an app, and try again. The watch works as before.",
        )
