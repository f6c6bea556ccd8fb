"""The Bangle.js 2, which runs our program: its signal, and the line to its wear key."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from bleak import BleakClient

from heartauthd.bluetooth.bangle import messages, program
from heartauthd.bluetooth.bangle.console import Console, open_console
from heartauthd.bluetooth.bangle.timeline import Timeline
from heartauthd.bluetooth.inbox import Inbox
from heartauthd.bluetooth.profiles import Profile
from heartauthd.common import keyholder
from heartauthd.common.errors import Refused, Unavailable
from heartauthd.signals.samples import Battery

SET_UP_AGAIN = "Wear it, and run `sudo heartauth enroll --add`."
_BATTERY_EVERY = 600  # Reports: about five minutes.
_REPORTS = "reports"
log = logging.getLogger(__name__)


class Conversation:
    """The `KeyHolder` of one link."""

    def __init__(self, console: Console, profile: Profile, inbox: Inbox) -> None:
        self._console, self._inbox, self._timeline = console, inbox, Timeline(profile)
        self._hear: Callable[[keyholder.Report], None] = lambda _: None
        self._reports = 0

    def listen(self, hear: Callable[[keyholder.Report], None]) -> None:
        self._hear = hear

    def order(self, order: keyholder.Order) -> None:
        self._console.order(messages.order_of(order))

    async def keep(self) -> None:
        pass

    async def uninstall(self) -> str:
        self._inbox.expect_nothing()
        self._console.hear = lambda _: None
        try:
            return await program.uninstall(self._console)
        finally:
            self._inbox.fail("was told to stop")

    def heard(self, said: messages.Said) -> None:
        if isinstance(said, messages.Charge):
            self._inbox.put(Battery(round(said.percent)))
        elif isinstance(said, messages.Answer):
            self._hear(keyholder.Answer(said.nonce, said.signature))
        elif isinstance(said, messages.Report):
            self._console.order(messages.Read())
            if self._reports % _BATTERY_EVERY == 0:
                self._console.order(messages.AskBattery())
            self._reports += 1
            self._inbox.heard(_REPORTS)
            self._hear(keyholder.WearReport(said.wear, said.ended))
            for event in self._timeline.events(said.wear, said.samples):
                self._inbox.put(event)


@asynccontextmanager
async def stream(
    client: BleakClient, profile: Profile, inbox: Inbox
) -> AsyncIterator[Conversation]:
    async with open_console(client, profile) as console:
        await _greet(console)
        conversation = Conversation(console, profile, inbox)
        console.hear = conversation.heard
        console.order(messages.Read())  # A report may have come with the greeting.
        inbox.expect(_REPORTS)
        yield conversation


def not_authenticated(label: str) -> Refused:
    cause = f"{label} is not paired with a passkey, so its link cannot be trusted"
    return Refused(cause, SET_UP_AGAIN)


async def _greet(console: Console) -> None:
    """A program from an earlier release is replaced. One that has gone is left so."""
    if not (greeting := await program.greet(console)):
        raise Unavailable(f"heartauth's program does not answer on {console.label}", SET_UP_AGAIN)
    if not greeting.secure:
        raise not_authenticated(console.label)
    if program.is_outdated(greeting) and greeting.programmable:
        log.info("updating the program on %s", console.label)
        try:
            greeting = await program.install(console)
        except Unavailable as error:  # The earlier one still works, if it can be spoken to.
            log.warning("%s", error)
            greeting = await program.greet(console) or greeting
    elif program.is_outdated(greeting):
        log.warning("the program on %s has an update. %s", console.label, program.PROGRAMMABLE)
    if greeting.protocol > messages.PROTOCOL:
        cause = f"the program on {console.label} is from a later release of heartauth"
        raise Unavailable(cause, "Upgrade heartauth on this machine.")
