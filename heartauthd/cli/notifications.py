"""`notify`: tells the user, on their desktop, what they would otherwise find out too late."""

import asyncio
import html
import math
from contextlib import suppress
from dataclasses import dataclass, replace

from dbus_fast import BusType
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusFastError

from heartauthd.cli import terminal
from heartauthd.cli.status import statuses
from heartauthd.common.bus import call
from heartauthd.common.errors import describe
from heartauthd.common.status import Status
from heartauthd.common.text import note, plain
from heartauthd.common.vocabulary import LOW_BATTERY_PERCENT
from heartauthd.frontend import opening
from heartauthd.install import desktop

_SERVICE = "org.freedesktop.Notifications"
_PATH = "/org/freedesktop/Notifications"
_ICON = "dialog-password"
_RETRY_S = 15.0
_RECHARGED_PERCENT = LOW_BATTERY_PERCENT + 10


@dataclass(frozen=True)
class Notice:
    """It replaces the last one on its topic. One that `stays` does not time out."""

    topic: str
    title: str = ""
    body: str = ""
    stays: bool = False


class News:
    """Turns changes of status into notices, each once. One with no title closes the last."""

    def __init__(self) -> None:
        self._before: Status | None = None
        self._low: set[str] = set()
        self._lock: Notice | None = None

    def of(self, status: Status) -> list[Notice]:
        before, self._before = self._before, status
        notices = [*self._batteries(status), *self._locks(before, status)]
        if before and (news := status.notice) and news != before.notice:
            notices.append(Notice("news", news.title, news.body))
        now = _lasting(status)
        then = _lasting(before) if before else {}
        for topic in sorted(now.keys() | then.keys()):
            if now.get(topic) != then.get(topic):
                notices.append(now.get(topic, Notice(topic)))
        return notices

    def forget_lock(self) -> None:
        """It is not to be said again that the screen was locked."""
        self._lock = None

    def _batteries(self, status: Status) -> list[Notice]:
        notices = []
        for device in status.devices:
            if device.battery is None:
                continue
            if device.battery >= _RECHARGED_PERCENT:
                self._low.discard(device.address)
            elif device.battery <= LOW_BATTERY_PERCENT and device.address not in self._low:
                self._low.add(device.address)
                body = f"{device.model} is at {device.battery} %."
                notices.append(Notice(device.address, "Your wearable's battery is low", body))
        return notices

    def _locks(self, before: Status | None, status: Status) -> list[Notice]:
        """Nobody is there to read of a lock, so its notice stays until the user is back."""
        why = None
        if before and before.lock and before.guarded and not status.devices:
            why = status.reason
        elif before and before.devices and status.locks > before.locks:
            why = status.left_because
        if why:
            self._lock = Notice("lock", "heartauth locked the screen", _sentence(why))
            return [replace(self._lock, stays=True)]
        if self._lock and (status.trusted or (status.guarded and not status.away)):
            notice, self._lock = self._lock, None
            return [notice]
        return []


def _lasting(status: Status) -> dict[str, Notice]:
    """The notices that hold for as long as their cause does."""
    notices = []
    if status.paused:
        until = terminal.end_of_pause(status.paused_until)
        body = f"The screen will not lock when you leave, until {until}."
        body += " Your wearable is disconnected meanwhile."
        notices.append(Notice("pause", "heartauth is paused", body, stays=True))
    if why := status.password_needed:
        body = f"{_sentence(why)} {status.advice or ''}".rstrip()
        if not any(device.can.proves_wear for device in status.devices if device.streaming):
            body = "Type it once while wearing the device, and the screen will lock when you leave."
        elif status.password_code == "not-vouched":
            body = "Type it once while wearing the device, which will then unlock for you."
        notices.append(Notice("password", "Your password is needed", body, stays=True))
    elif (why := status.refused_because) and status.untold and status.guarded:
        notices.append(Notice("refusal", "Your wearable did not unlock", _sentence(why)))
    for device in status.devices:
        if device.bind_again:
            body = f"Wear your {device.model}, and run `sudo heartauth enroll --add`."
            title = "Your wearable must be paired again"
            notices.append(Notice(f"bond {device.address}", title, body, stays=True))
        elif device.needs_attention and device.fault:
            body = f"{_sentence(device.fault)} {device.remedy}"
            title = "Your wearable cannot work"
            notices.append(Notice(f"fault {device.address}", title, body, stays=True))
    return {notice.topic: notice for notice in notices}


async def _ensure_locked(user: str) -> Notice | None:
    """For a lock that the desktop did not report. Returns what to tell if it was not locked."""
    if await desktop.is_locked(user):
        return None
    if locker := await desktop.lock(user):
        body = f"heartauth ran {locker} in its place. `heartauth doctor` says how to mend that."
        return Notice("lock", "The desktop did not lock the screen", body, stays=True)
    body = "The desktop did not say that it had, and no other locker could. See `heartauth doctor`."
    return Notice("lock", "The screen may not have locked", body, stays=True)


def _sentence(reason: str) -> str:
    return f"{reason[:1].upper()}{reason[1:]}."


class _Sender:
    """Notices wait until a notification server answers: it may start long after this does."""

    def __init__(self) -> None:
        self._waiting: dict[str, Notice] = {}
        self._shown: dict[str, int] = {}
        self._new = asyncio.Event()
        self._bus: MessageBus | None = None

    def post(self, notice: Notice) -> None:
        self._waiting[notice.topic] = notice
        self._new.set()

    async def deliver(self) -> None:
        fault = ""
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._new.wait(), _RETRY_S if self._waiting else None)
            self._new.clear()
            try:
                for topic, notice in list(self._waiting.items()):
                    await self._send(notice)
                    if self._waiting[topic] is notice:
                        del self._waiting[topic]
            except (DBusFastError, OSError, EOFError, KeyError, ValueError) as error:
                if describe(error) != fault:
                    fault = describe(error)
                    note(f"cannot send notifications yet: {fault}")

    async def _send(self, notice: Notice) -> None:
        earlier = self._shown.pop(notice.topic, 0)
        if not (notice.title or earlier):
            return
        if self._bus is None or not self._bus.connected:  # GNOME drops a leaving sender's notices.
            connecting = MessageBus(bus_type=BusType.SESSION).connect()
            self._bus = await asyncio.wait_for(connecting, _RETRY_S)
        server = (self._bus, _SERVICE, _PATH, _SERVICE)
        if notice.title:
            body = html.escape(plain(notice.body), quote=False)  # It is read as markup.
            parts: tuple[object, ...] = ("heartauth", earlier, _ICON, notice.title, body, [], {})
            (self._shown[notice.topic],) = await call(
                *server, "Notify", "susssasa{sv}i", *parts, 0 if notice.stays else -1
            )
        else:
            await call(*server, "CloseNotification", "u", earlier)


def notify() -> None:
    asyncio.run(_follow(opening.user_or_caller(None)))


async def _follow(user: str) -> None:
    news = News()
    sender = _Sender()
    unconfirmed = math.inf  # Those from before the first status are no news.
    delivering = asyncio.create_task(sender.deliver())
    async for status in statuses(user):
        if delivering.done():
            delivering.result()
        for notice in news.of(status):
            sender.post(notice)
        if status.unconfirmed_locks > unconfirmed and (failure := await _ensure_locked(user)):
            news.forget_lock()
            sender.post(failure)
        unconfirmed = status.unconfirmed_locks
