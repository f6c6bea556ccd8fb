"""The requests about an account: status, log, pauses, locks, PAM and its list of passkeys.

None of them can make a passkey sign.
"""

import asyncio

from heartauthd.common.errors import BadInput, Refused, Unavailable
from heartauthd.common.parameters import checked_user
from heartauthd.common.passkeys import PasskeySummary, shown_site
from heartauthd.common.status import AuditEntry, Status
from heartauthd.common.text import spelt
from heartauthd.daemon import clock
from heartauthd.daemon.server.call import Call, name_of, name_or_number
from heartauthd.daemon.trail import only, record_in_journal
from heartauthd.ipc import protocol
from heartauthd.matching.engine import not_enrolled
from heartauthd.store.passkeys import Passkeys
from heartauthd.trust import events

_LOG_WIDTH = 100


async def hello(_request: protocol.Hello, call: Call) -> protocol.Greeting:
    daemon = call.running_daemon()
    lock_users = daemon.config.lock_users
    users = sorted({*daemon.accounts, *daemon.unserved})
    if not call.peer.is_administrator:
        name = await name_of(call.peer.uid)
        lock_users = [user for user in lock_users if user == name]
        users = [user for user in users if user == name]
    return protocol.Greeting(protocol.VERSION, lock_users, users)


async def pam(request: protocol.Pam, call: Call) -> str:
    return await call.running_daemon().answer_pam(request, call)


async def status(request: protocol.Status, call: Call) -> Status:
    account = await call.account(request.user)
    return account.status()


async def follow(request: protocol.Follow, call: Call) -> None:
    account = await call.account(request.user)
    told = None
    told_at = 0.0

    def tell(status: Status) -> None:
        nonlocal told, told_at
        if status != told or clock.now() - told_at >= protocol.FOLLOW_S:
            told = status
            told_at = clock.now()
            call.tell(status)

    tell(account.status())
    account.followers.append(tell)
    try:
        while call.account_if_any(request.user) is account:  # noqa: ASYNC110
            await asyncio.sleep(protocol.FOLLOW_S)
    finally:
        account.followers.remove(tell)
    raise not_enrolled(request.user)


async def log(request: protocol.Log, call: Call) -> list[AuditEntry]:
    await call.flush()
    return await asyncio.to_thread(
        call.local.accounts.trail, request.user, request.count, request.since, request.events
    )


async def pause(request: protocol.Pause, call: Call) -> Status:
    account = await call.account(request.user)
    by = await name_or_number(call.peer.uid)
    if request.paused:
        account.tell(events.Paused(request.for_s))
        length = f" for {spelt(request.for_s)}" if request.for_s else ""
        account.trail.record("paused", f"paused{length} by {by}")
    else:
        account.tell(events.Resumed(call.peer.is_administrator))
        account.trail.record("resumed", f"resumed by {by}")
    return account.status()


async def lock(request: protocol.Lock, call: Call) -> None:
    account = await call.account(request.user)
    account.tell(events.TrialAsked())


async def desk(request: protocol.Desk, call: Call) -> list[str]:
    """Returns the devices whose level is learned anew."""
    account = await call.account(request.user)
    if await call.running_daemon().is_remote(call.peer):
        raise Refused("only someone at the machine can say where the desk is")
    worn = {
        address: device.stream.sensor.label
        for address, device in account.devices.items()
        if device.stream and device.view.is_worn
    }
    if not worn:
        raise Unavailable("no device is connected and worn", "Wear it, and sit at the machine.")
    account.tell(events.DeskConfirmed())
    account.trail.record("desk", "root said that the device is at the desk", device=only(worn))
    return list(worn.values())


async def reload(_request: protocol.Reload, call: Call) -> None:
    await call.running_daemon().reconfigure()


async def passkeys(request: protocol.Passkeys, call: Call) -> list[PasskeySummary]:
    return await asyncio.to_thread(_passkeys_of(request.user, call).summaries)


async def remove_passkeys(request: protocol.RemovePasskeys, call: Call) -> None:
    store = _passkeys_of(request.user, call)
    named = await _named(store, request.ids)
    await asyncio.to_thread(store.remove, [bytes.fromhex(each.id) for each in named])
    if call.daemon is None:
        return
    account = call.account_if_any(request.user)
    for each in named:
        site = shown_site(each.site, _LOG_WIDTH)
        detail = f"erased the passkey for {site} ({each.account})"
        if account:
            account.trail.record("passkey-removed", detail, service=site)
        else:  # The store is to keep no trace of someone who has been removed.
            record_in_journal(request.user, "passkey-removed", detail, service=site)


async def passkeys_backed_up(request: protocol.PasskeysBackedUp, call: Call) -> None:
    store = _passkeys_of(request.user, call)
    named = await _named(store, request.ids)
    await asyncio.to_thread(store.mark_backed_up, [bytes.fromhex(each.id) for each in named])


def _passkeys_of(user: str, call: Call) -> Passkeys:
    return Passkeys(call.local.database, checked_user(user))


async def _named(store: Passkeys, ids: list[str]) -> list[PasskeySummary]:
    wanted = set(ids)
    if named := [each for each in await asyncio.to_thread(store.summaries) if each.id in wanted]:
        return named
    raise BadInput("there is no passkey with such an ID")
