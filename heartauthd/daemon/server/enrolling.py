"""The requests that list enrolments, make one, or move them between machines."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from heartauthd.common.config import Snapshot
from heartauthd.common.errors import BadInput, Refused
from heartauthd.common.parameters import checked_user
from heartauthd.common.results import Enrolled, Summary
from heartauthd.common.vocabulary import Mode
from heartauthd.daemon.memberships import look_up
from heartauthd.daemon.server import removing
from heartauthd.daemon.server.call import Call
from heartauthd.daemon.trail import only
from heartauthd.ipc import protocol
from heartauthd.matching import engine, moving
from heartauthd.matching.enrolment import Enroller, summary_of
from heartauthd.trust import events

_ENROLLED = {
    Mode.NEW: "enrolled with",
    Mode.ADD: "added signal from",
    Mode.REPLACE: "enrolled anew with",
}


async def summaries(request: protocol.List, call: Call) -> list[Summary]:
    return [summary_of(description) for description in await call.local.enrolments_of(request.user)]


async def enrol(request: protocol.Enroll, call: Call) -> Enrolled:
    local = call.local
    order = request.order
    ask = call.ask if request.answers else None
    async with _changing(checked_user(order.user), call):
        held = await local.enrolments_of(order.user)
        enroller = Enroller(
            local.templates, order, held, call.tell, call.cohort, ask, request.judges
        )
        if request.live:
            enrolled = await enroller.run(engine.open_to_pair(local.radio, held, request.live, ask))
        else:
            enrolled = await enroller.run(call.recording())
    address = enrolled.summary.address
    if call.daemon and address:
        is_here = not await call.daemon.is_remote(call.peer)
        account = await call.account(order.user)
        account.tell(events.Wanted())
        account.tell(events.EnrolledByRoot(address, is_here))
    call.record(
        order.user, "enrolled", f"{_ENROLLED[order.mode]} {enrolled.summary.source}", address
    )
    if enrolled.warning:
        call.record(order.user, "stranger", enrolled.warning, address)
    return enrolled


async def answer(request: protocol.Answer, call: Call) -> None:
    awaited = call.running_daemon().questions.get(request.number)
    if awaited is None or awaited.done():
        raise BadInput("no question with that number is open")
    awaited.set_result(request.text)


async def export(request: protocol.Export, call: Call) -> bytes:
    """The contents of an export file, not yet sealed."""
    user = checked_user(request.user)
    contents = await asyncio.to_thread(moving.exported, call.local.templates, user)
    call.record(user, "exported", "exported every enrolment and passkey to a file")
    return contents


async def import_(request: protocol.Import, call: Call) -> list[Summary]:
    """All of them or none. With `replace`, they take the place of all that the user has."""
    user = checked_user(request.user)
    contents = await call.contents(request.size)
    async with _changing(user, call):
        stored = await asyncio.to_thread(
            moving.store, call.local.templates, user, contents, request.replace
        )
    imported = [summary_of(description) for description in stored]
    detail = "imported " + (", ".join(summary.source for summary in imported) or "passkeys")
    if request.replace and imported:
        detail += ", in place of what was enrolled"
    addresses = [summary.address for summary in imported if summary.address]
    call.record(user, "imported", detail, only(addresses))
    return imported


@asynccontextmanager
async def _changing(user: str, call: Call) -> AsyncIterator[None]:
    """Around any change to the user's enrolments. A device that it displaces is let go of as if
    it had been removed, also if the caller leaves meanwhile."""
    await _check_may_enrol(user, call)
    await removing.finish_pending(user, call)
    await call.flush()  # The daemon may have just pinned a bond.
    before = await call.local.devices_of(user)
    try:
        yield
    finally:
        await asyncio.shield(removing.let_go_of_displaced(user, before, call))


async def _check_may_enrol(user: str, call: Call) -> None:
    config = call.local.config
    memberships = await look_up(config, [user])
    admitted = Snapshot.of(config, memberships or {}).admits(user)
    if admitted is None:
        raise Refused(
            f"{user!r} may not enrol now: the groups in `[enroll] users` cannot be looked up",
            "Check their names and the directory service with `getent group NAME`.",
        )
    if not admitted:
        raise Refused(
            f"{user!r} may not enrol on this machine",
            f"An administrator can add them to `[enroll] users` in {call.local.home.config}.",
        )
