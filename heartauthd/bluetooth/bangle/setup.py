"""Sets a watch up: our program on it, a secret shared with it, and its console closed.

bangle-js2-setup.js is typed on the open console, and runs from memory. All else goes through the
session that its code begins. That script undoes the set-up unless it gets as far as `keep`.
"""

import base64
import re
import secrets
from contextlib import suppress
from typing import Literal

import msgspec

from heartauthd.bluetooth.bangle import channel, messages, program
from heartauthd.bluetooth.bangle.console import Console
from heartauthd.bluetooth.bangle.program import STORAGE
from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.results import Ask, Question

MIN_FIRMWARE = 25  # The first with AES-CCM.
_TRIES = 3
SCRIPT = ("bangle-js2-channel.js", "bangle-js2-screen.js", "bangle-js2-setup.js")
_APP_LOADER = "the App Loader at banglejs.com/apps"
_AGAIN = "Run the command again. The watch is as it was."
_CONSENT = (
    'heartauth needs to store a small program on {}, and to turn its setting "Programmable" off, '
    "which today lets anyone in range run code on it. Turn that on when you install apps. Your "
    "phone gets no connection to the watch while you are at this machine, so its notifications "
    "and calls do not reach your wrist then. Go ahead?"
)
_FACTS = (
    f'[process.env.HWVERSION,process.env.VERSION,{STORAGE}.read("bootupdate.js")!==undefined,'
    f'{STORAGE}.read("{program.BOOT}")&&({STORAGE}.readJSON("{program.INFO}",1)||0).version||"0.0"]'
)
_CLOSE_CONSOLE = (
    f'{STORAGE}.writeJSON("setting.json",'
    f'Object.assign({STORAGE}.readJSON("setting.json",1)||{{}},{{blerepl:false}}))'
)


class Facts(msgspec.Struct, array_like=True):
    model: int | None = None
    firmware: str = ""
    has_boot_code: bool = False
    app_version: str = ""

    @property
    def has_later_program(self) -> bool:
        found = re.fullmatch(r"0\.(\d{1,9})", self.app_version)
        return found is not None and int(found[1]) > program.current().version


class Setup:
    def __init__(self, console: Console, ask: Ask | None) -> None:
        self.secret = secrets.token_bytes(channel.SECRET_BYTES)
        self._console, self._ask, self._label = console, ask, console.label
        self._switch: list[str] = []

    async def begin(self) -> None:
        facts = await self._checked_facts()
        if await self._answer("consent", _CONSENT.format(self._label)) != "yes":
            raise BadInput(
                f"nothing was stored on {self._label}, since that was not agreed to",
                "Answer yes at a terminal, or pass --yes to `heartauth enroll`.",
            )
        await self._start_script()
        await self._take_code()
        self._console.order(program.start_order())
        if not facts.has_later_program:
            await program.upload(self._console, program.current())
            self._switch = program.switch_to(program.current())

    async def keep(self) -> None:
        """The program then starts, and knows this machine by `secret`."""
        steps = [
            program.registered(program.machine_id(), self.secret),
            *self._switch,
            '(heartauthSetup="kept")',
            # Protocol 1 kept no secret in a machine's file.
            program.erased(f"^{re.escape(program.MACHINES)}", f'{STORAGE}.read(name)=="1"'),
            _CLOSE_CONSOLE,
        ]
        await program.reload_after(self._console, steps)

    async def _checked_facts(self) -> Facts:
        """Raises unless the program can be stored on it, and can run there."""
        reply, facts = await self._console.value(_FACTS), Facts()
        if reply is None:
            raise Unavailable(
                f'the console of {self._label} is silent, so "Programmable" seems to be off',
                'On the watch, open Settings, then Bluetooth, turn "Programmable" on, and hold '
                "the button until the clock is back. The set-up turns it off again.",
            )
        with suppress(msgspec.ValidationError):
            facts = msgspec.convert(reply.value, Facts)
        if facts.model != 2:
            address = self._label.rpartition(" ")[2]
            found = "a Bangle.js 1" if facts.model == 1 else "another device"
            raise Unavailable(f"{address} is {found}, and heartauth runs only on a Bangle.js 2")
        release = re.match(r"(\d+)v(\d+)", facts.firmware)
        if not release or (int(release[1]), int(release[2])) < (2, MIN_FIRMWARE):
            found = messages.keep_start(facts.firmware, messages.MAX_NAME)
            raise Unavailable(
                f"the firmware of {self._label} is too old: it has {found}, "
                f"and heartauth needs 2v{MIN_FIRMWARE}",
                f'Update it with "Firmware Update" in {_APP_LOADER}.',
            )
        if not facts.has_boot_code:
            cause = f"{self._label} has no boot code that could start heartauth's program"
            raise Unavailable(cause, f'Install "Bootloader" in {_APP_LOADER}.')
        return facts

    async def _start_script(self) -> None:
        script = program.joined(*SCRIPT).encode()
        for at in range(0, len(script), program.CHUNK_BYTES):
            chunk = script[at : at + program.CHUNK_BYTES]
            start = "global.heartauthSetup" if at else '""'
            text = f'{start}+atob("{base64.b64encode(chunk).decode()}")'
            reply = await self._console.value(f"(heartauthSetup={text}).length")
            if not reply or reply.value != at + len(chunk):
                raise self._broken_off()
        self._console.type("eval(heartauthSetup)")

    async def _take_code(self) -> None:
        prompt = f"Type the code that {self._label} shows:"
        for _ in range(_TRIES):
            if not (typed := await self._answer("passkey", prompt)):
                raise BadInput("no code was typed", _AGAIN)
            if not (code := channel.code_of(typed)):
                prompt = f"The code has {channel.CODE_LENGTH} letters and digits. Type the code:"
                continue
            with suppress(channel.WrongSecret):
                if await program.greet(self._console, code):
                    return
                raise self._broken_off()
            prompt = "That is not what the watch shows. Type the code:"
        raise BadInput("the code was not the one that the watch showed", _AGAIN)

    def _broken_off(self) -> Unavailable:
        cause = f"{self._label} broke the set-up off: an app started, or five minutes passed"
        return Unavailable(cause, _AGAIN)

    async def _answer(self, kind: Literal["consent", "passkey"], text: str) -> str:
        if self._ask is None:
            raise BadInput(f"{self._label} is not set up yet", "Run `sudo heartauth enroll`.")
        return await self._ask(Question(kind, text))
