"""The requests that list and erase passkeys. None of them can make one sign."""

import asyncio

from heartauthd.common.errors import BadInput
from heartauthd.common.parameters import checked_user
from heartauthd.common.passkeys import PasskeySummary, shown_site
from heartauthd.daemon.server.call import Call
from heartauthd.ipc import protocol
from heartauthd.store.passkeys import Passkeys

_LOG_WIDTH = 100


async def summaries(request: protocol.Passkeys, call: Call) -> list[PasskeySummary]:
    return await asyncio.to_thread(_store(request.user, call).summaries)


async def remove(request: protocol.RemovePasskeys, call: Call) -> None:
    store = _store(request.user, call)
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


async def backed_up(request: protocol.PasskeysBackedUp, call: Call) -> None:
    store = _store(request.user, call)
    named = await _named(store, request.ids)
    await asyncio.to_thread(store.mark_backed_up, [bytes.fromhex(each.id) for each in named])


def _store(user: str, call: Call) -> Passkeys:
    return Passkeys(call.local.database, checked_user(user))


async def _named(store: Passkeys, ids: list[str]) -> list[PasskeySummary]:
    wanted = set(ids)
    if named := [each for each in await asyncio.to_thread(store.summaries) if each.id in wanted]:
        return named
    raise BadInput("there is no passkey with such an ID")
