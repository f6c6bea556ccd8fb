"""One link to a Bangle.js 2: its signal, and the line to its wear key."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from math import inf

from heartauthd.bluetooth.bangle import messages, program
from heartauthd.bluetooth.bangle.channel import WrongSecret
from heartauthd.bluetooth.bangle.console import ANSWER_S, Console
from heartauthd.bluetooth.bangle.setup import Setup
from heartauthd.bluetooth.bangle.timeline import Timeline
from heartauthd.bluetooth.client import Client
from heartauthd.bluetooth.event_queue import EventQueue, background
from heartauthd.bluetooth.profiles import Profile
from heartauthd.common import keyholder
from heartauthd.common.errors import LinkLost, Unavailable
from heartauthd.common.results import Ask
from heartauthd.signals.samples import Battery

_SET_UP_AGAIN = "Run `sudo heartauth enroll --add`."
_BATTERY_EVERY = 600  # Reports: about five minutes.
_REPORTS = "reports"
# A watch sends a report out of turn only after a change of app, which takes longer than this.
_OUT_OF_TURN_S = 0.25
# With more events than this unread, new samples are dropped.
_MAX_BACKLOG = 500
_MAX_AWAITED_ANSWERS = 16
log = logging.getLogger(__name__)


class Conversation:
    """The `KeyHolder` of one link. `secret` is what the machine must store to have another."""

    def __init__(self, console: Console, profile: Profile, events: EventQueue) -> None:
        self.secret = b""
        self._console, self._events, self._timeline = console, events, Timeline(profile)
        self._hear: Callable[[keyholder.Report], None] = lambda _: None
        self._setup: Setup | None = None
        self._nonces: list[str] = []
        self._reports, self._ticket, self._read_at = 0, 0, -inf

    async def resume(self, secret: bytes | None, after_load: bool = False) -> None:
        """A program from an earlier release is replaced. One that has gone is left so."""
        label = self._console.label
        if secret is None:
            raise _NotSetUp(f"{label} is not set up", _SET_UP_AGAIN)
        self.secret = secret
        greeting = await self._greeting(after_load)
        if greeting.version < program.current().version:
            greeting = await self._update() or greeting
        if greeting.protocol > messages.PROTOCOL:
            cause = f"the program on {label} is from a later release of heartauth"
            raise Unavailable(cause, "Upgrade heartauth on this machine.")
        self._console.hear = self._heard
        self._console.order(program.start_order())
        self._events.expect(_REPORTS)

    async def set_up(self, ask: Ask | None) -> None:
        """The watch reports nothing until `keep`."""
        self._setup = Setup(self._console, ask)
        await self._setup.begin()
        self.secret = self._setup.secret

    async def keep(self) -> None:
        setup, self._setup = self._setup, None
        if setup:
            try:
                await setup.keep()
                await self.resume(setup.secret, after_load=True)
            except Unavailable as error:  # It is enrolled by now, so the command differs.
                raise Unavailable(error.cause, _SET_UP_AGAIN) from error

    def listen(self, hear: Callable[[keyholder.Report], None]) -> None:
        self._hear = hear

    def order(self, order: keyholder.Order) -> None:
        if isinstance(order, keyholder.Challenge):
            self._nonces = [*self._nonces, order.nonce][-_MAX_AWAITED_ANSWERS:]
        self._console.order(messages.order_of(order))

    async def uninstall(self) -> str:
        self._events.expect_nothing()
        self._console.hear = lambda _said, _count: None
        try:
            return await program.uninstall(self._console)
        finally:
            self._events.fail("was told to stop")

    async def _greeting(self, after_load: bool) -> messages.Greeting:
        """Anyone can take the watch's address, so a wrong secret is no reason to give it up."""
        label = self._console.label
        try:
            greeting = await program.greet(self._console, self.secret, after_load)
        except WrongSecret:
            raise _NotSetUp(f"{label} no longer knows this machine", _SET_UP_AGAIN) from None
        if greeting is None:
            raise _NotSetUp(f"heartauth's program does not answer on {label}", _SET_UP_AGAIN)
        return greeting

    async def _update(self) -> messages.Greeting | None:
        """None if it failed. The earlier program then still works."""
        log.info("updating the program on %s", self._console.label)
        try:
            await program.upload(self._console, program.current())
            await program.reload_after(self._console, program.switch_to(program.current()))
        except LinkLost:
            raise
        except Unavailable as error:
            log.warning("%s", error)
            return None
        return await self._greeting(after_load=True)

    def _heard(self, said: messages.Said, count: int) -> None:
        if isinstance(said, messages.Charge) and self._events.backlog < _MAX_BACKLOG:
            self._events.put(Battery(round(said.percent)))
        elif isinstance(said, messages.Answer) and said.nonce in self._nonces:
            self._nonces.remove(said.nonce)
            self._hear(keyholder.Answer(said.nonce, said.signature))
        elif isinstance(said, messages.Report):
            self._reported(said, count)

    def _reported(self, report: messages.Report, count: int) -> None:
        """Only a watch that has had our last "read" knows its ticket. So a flood gets few replies,
        and no challenge queues up behind them."""
        if report.ticket != self._ticket and time.monotonic() < self._read_at + _OUT_OF_TURN_S:
            return
        self._ticket, self._read_at = secrets.randbits(15), time.monotonic()
        self._events.heard(_REPORTS)
        self._hear(keyholder.WearReport(report.wear, report.ended))
        self._console.order({"do": "read", "report": count, "ticket": self._ticket})
        if self._reports % _BATTERY_EVERY == 0:
            self._console.order({"do": "battery"})
        self._reports += 1
        if self._events.backlog < _MAX_BACKLOG:
            for event in self._timeline.events(report.wear, report.samples):
                self._events.put(event)


class _NotSetUp(Unavailable):
    """Only a new set-up helps."""


async def check_unpaired_access(client: Client) -> None:
    """Raises if the owner's settings demand pairing. A subscription would hang on that."""
    control = client.profile.gatt.control
    assert control
    await asyncio.wait_for(client.write_gatt_char(control, b"\n", True), ANSWER_S)


@asynccontextmanager
async def converse(
    client: Client, secret: bytes | None, may_set_up: bool, ask: Ask | None
) -> AsyncIterator[Conversation]:
    """Authenticates the watch, or else sets it up, and puts its signal in the client's events."""
    console, gatt = Console(client), client.profile.gatt
    assert gatt.control
    async with (
        client.subscription(gatt.data, console.notified, is_quiet=True),
        client.sole_writer(gatt.control) as write,
        background(console.pump(write)),
    ):
        conversation = Conversation(console, client.profile, client.events)
        try:
            await conversation.resume(secret)
        except _NotSetUp:
            if not may_set_up:
                raise
            await conversation.set_up(ask)
        yield conversation
