"""Makes a watch ready: our program on it, and a bond that was made with its passkey."""

import asyncio
import re

from heartauthd.bluetooth import discovery
from heartauthd.bluetooth.bangle import program
from heartauthd.bluetooth.bangle.console import Console, knock, open_console
from heartauthd.bluetooth.bluez import BlueZ
from heartauthd.bluetooth.client import CONNECT_S
from heartauthd.bluetooth.dialling import Call
from heartauthd.bluetooth.diary import Diary
from heartauthd.bluetooth.faults import WantsKeys, bluetooth_errors
from heartauthd.bluetooth.profiles import Profile
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.errors import BadInput, HeartauthError, LinkLost, Unavailable
from heartauthd.common.results import Ask, Question

_CONSENT = (
    "heartauth needs to store a small program on {}, and to pair with it. Your apps and settings "
    "stay, but a phone will have to pair with a passkey too. Go ahead?"
)


class _Closed(Exception):
    """The console did not open. `error` says how that showed."""

    def __init__(self, error: Unavailable) -> None:
        self.error = error


class WatchSetup:
    """Each step looks at what is there, so a set-up that was cut short can be run again."""

    def __init__(
        self,
        bluez: BlueZ,
        records: Records,
        profile: Profile,
        seen: discovery.Sighting,
        ask: Ask | None,
        adapter: Strength,
        diary: Diary,
    ) -> None:
        self._adapter, self._diary = adapter, diary
        self._bluez, self._records, self._profile, self._ask = bluez, records, profile, ask
        self._seen, self._label = seen, f"{profile.model} {seen.address}"

    async def run(self) -> discovery.Sighting:
        """Returns the watch as it is found afterwards: pairing can reveal another address."""
        try:
            # If it is not ready, its bond is older than our program, and was made another way.
            is_ready = await self._visit_or_pair() or await self._pair_afresh()
        except _Closed as closed:
            raise closed.error from closed
        if not is_ready:
            await self._bluez.forget(self._seen.path)
            raise Unavailable(
                f"{self._label} paired without LE Secure Connections, which is not safe",
                "Use a Bluetooth adapter of version 4.2 or later.",
            )
        return await discovery.find_again(self._bluez, self._seen)

    async def _visit_or_pair(self) -> bool:
        try:
            return await self._visit()
        except _Closed:  # By our program, or by a passkey in the watch's settings.
            # A bond without a passkey is of no use. Any other goes only if the watch refuses it.
            is_weak = await self._records.is_authenticated(self._seen.address) is False
            if await self._bluez.is_bonded(self._seen.path) and not is_weak:
                raise
        return await self._pair_afresh()

    async def _pair_afresh(self) -> bool:
        """Forgetting it also clears a request that BlueZ has left hanging at a closed console."""
        await self._bluez.forget(self._seen.path)
        self._seen = await discovery.find_again(self._bluez, self._seen)
        took_passkey = await self._pair()
        try:
            return await self._visit()
        except (HeartauthError, _Closed):
            if not took_passkey:  # It was not closed after all, and this bond is of no use.
                await self._bluez.forget(self._seen.path)
            raise

    async def _visit(self) -> bool:
        """One link. Returns whether the watch is ready."""
        call = Call(self._bluez, self._adapter, self._seen, self._label, self._diary)
        is_open = False
        try:
            with bluetooth_errors(self._label):
                async with asyncio.timeout(2 * CONNECT_S) as opening:
                    client = await call.connect(is_fresh=False)
                    await knock(client, self._profile)
                    async with open_console(client, self._profile) as console:
                        is_open = True
                        opening.reschedule(None)
                        return await self._on_console(console)
        except (LinkLost, WantsKeys) as error:
            if is_open:
                raise
            judged = await call.judged(error, has_worked=False)
            if not call.came_up:
                raise judged from error
            raise _Closed(judged) from error
        finally:
            await call.hang_up()  # Only now does the watch apply the program's security.

    async def _on_console(self, console: Console) -> bool:
        if not await program.greet(console):
            await program.check_watch(console)  # A greeting that is only late comes before this.
        if is_new := (greeting := console.greeting) is None:
            if await self._answer(Question("consent", _CONSENT.format(self._label))) != "yes":
                raise BadInput(
                    f"nothing was stored on {self._label}, since that was not agreed to",
                    "Answer yes at a terminal, or pass --yes to `heartauth enroll`.",
                )
            greeting = await program.install(console)
        was_bonded = await self._bluez.is_bonded(self._seen.path)
        if not was_bonded:
            await self._pair()
            greeting = await program.greet(console, CONNECT_S)
        if not (greeting and greeting.secure):
            return False
        address = await self._bluez.address_of(self._seen.path)
        is_strong = await self._records.is_authenticated(address)
        if is_strong is False or (is_strong is None and is_new and was_bonded):
            return False
        if greeting.programmable:
            await program.register(console)
        return True

    async def _pair(self) -> bool:
        """Returns whether the watch asked for a passkey."""
        was_asked = False

        async def passkey() -> int:
            nonlocal was_asked
            was_asked = True
            text = f"Type the six digits that {self._label} shows, or the passkey of its settings:"
            typed = "".join((await self._answer(Question("passkey", text))).split())
            if not re.fullmatch("[0-9]{6}", typed):
                raise BadInput("no passkey of six digits was typed", "Run the command again.")
            return int(typed)

        await self._bluez.pair(self._seen.path, self._label, passkey)
        return was_asked

    async def _answer(self, question: Question) -> str:
        if self._ask is None:
            raise BadInput(f"{self._label} is not set up yet", "Run `sudo heartauth enroll`.")
        return await self._ask(question)
