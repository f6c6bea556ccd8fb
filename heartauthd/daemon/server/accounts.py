"""The requests about an account: status, log, pauses, locks, PAM and its list of passkeys.

None of them can make a passkey sign.
"""

import asyncio

from heartauthd.common.errors import BadInput, Refused
from heartauthd.common.events import AuditEntry
from heartauthd.common.parameters import checked_user
from heartauthd.common.passkeys import PasskeySummary, shown_site
from heartauthd.common.status import Status
from heartauthd.daemon import clock
from heartauthd.daemon.server.call import Call
from heartauthd.ipc import protocol
from heartauthd.matching.engine import not_enrolled
from heartauthd.store.passkeys import Passkeys

_LOG_WIDTH = 100


async def hello(_request: protocol.Hello, call: Call) -> protocol.Greeting:
    daemon = call.running_daemon()
    lock_users = daemon.config.lock_users
    users = sorted({*daemon.accounts, *daemon.login.unserved})
    if not call.peer.is_administrator:
        name = await call.peer.name()
        lock_users = [user for user in lock_users if user == name]
        users = [user for user in users if user == name]
    return protocol.Greeting(protocol.VERSION, lock_users, users)


async def pam(request: protocol.Pam, call: Call) -> str:
    return await call.running_daemon().login.answer(request, call.peer, call.tell, call.has_left)


async def status(request: protocol.Status, call: Call) -> Status:
    account = await call.account(request.user)
    return account.status()


async def follow(request: protocol.Follow, call: Call) -> None:
    account = await call.account(request.user)
    told, told_at = None, 0.0

    def tell(status: Status) -> None:
        nonlocal told, told_at
        if status != told or clock.now() - told_at >= protocol.FOLLOW_S:
            told, told_at = status, clock.now()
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
    by = await call.peer.name() or f"uid {call.peer.uid}"
    if request.paused:
        account.pause(request.for_s, by)
    else:
        account.resume(by, call.peer.is_administrator)
    return account.status()


async def lock(request: protocol.Lock, call: Call) -> None:
    account = await call.account(request.user)
    account.try_lock()


async def desk(request: protocol.Desk, call: Call) -> list[str]:
    account = await call.account(request.user)
    if await call.running_daemon().login.is_remote(call.peer):
        raise Refused("only someone at the machine can say where the desk is")
    return account.confirm_desk()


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
    audit = call.daemon.audit
    # The store is to keep no trace of someone who has been removed.
    record = audit.record if call.account_if_any(request.user) else audit.record_in_journal
    for each in named:
        site = shown_site(each.site, _LOG_WIDTH)
        detail = f"erased the passkey for {site} ({each.account})"
        record(request.user, "passkey-removed", detail, service=site)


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
