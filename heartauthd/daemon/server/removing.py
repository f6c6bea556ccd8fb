"""The request that removes an enrolment, and with it revokes a device."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

from heartauthd.common.vocabulary import Kind
from heartauthd.daemon.account import Account
from heartauthd.daemon.audit import AuditWriter
from heartauthd.daemon.local import Local
from heartauthd.ipc import protocol
from heartauthd.trust.events import Revoked

# Long enough for a lock to be sent, and for a desktop that does not report it to be found out.
_LOCK_S, _LOOK_EVERY_S = 6.0, 0.1
_LOCKED = "The device was trusted, so the user's sessions were told to lock."
_NOT_LOCKED = (
    "The device was trusted, but logind does not answer, so the user's sessions are not locked "
    "yet. The daemon keeps trying."
)


async def remove(
    request: protocol.Remove,
    accounts: Mapping[str, Account],
    local: Local,
    audit: AuditWriter,
    reload: Callable[[str], Awaitable[None]],
) -> list[str] | None:
    user, slot, account = request.user, request.slot, accounts.get(request.user)
    locked = account if account and _revoke(account, slot) else None
    of_the_lock: list[str] = []

    async def let_go() -> None:
        if locked:
            of_the_lock.append(await _see_locked(locked))
        await reload(user)
        if account:
            await account.settled()
        await asyncio.to_thread(audit.flush)

    await asyncio.to_thread(audit.flush)  # It may hold a bond that was just pinned.
    notes = await local.remove(user, slot, let_go)
    device = None if slot in tuple(Kind) else slot  # A recording's slot is its kind.
    audit.record_in_journal(user, "removed", slot or "every enrolment", device=device)
    return of_the_lock + notes if request.explain else None


def _revoke(account: Account, slot: str | None) -> bool:
    """Returns whether that calls for a lock."""
    locks = account.machine.locking.asked
    for address in list(account.machine.wearables):
        if slot in (None, address):
            account.tell(Revoked(address))
    account.tick()  # `heartauth guard` must hear of it before the account goes.
    return account.machine.locking.asked > locks


async def _see_locked(account: Account) -> str:
    locking = account.machine.locking
    with suppress(TimeoutError):
        async with asyncio.timeout(_LOCK_S):
            while locking.is_under_way:  # noqa: ASYNC110
                await asyncio.sleep(_LOOK_EVERY_S)
    account.tick()  # And the notification service, if it has to run a locker.
    return _NOT_LOCKED if locking.owed else _LOCKED
