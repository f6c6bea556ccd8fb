"""The requests about what the daemon knows and does: status, log, pauses, locks and PAM."""

import asyncio

from heartauthd.common.errors import Refused
from heartauthd.common.events import AuditEntry
from heartauthd.common.status import Status
from heartauthd.daemon import clock
from heartauthd.daemon.server.call import Call
from heartauthd.ipc import protocol
from heartauthd.matching.engine import not_enrolled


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
