"""Takes enrolments away: a device is revoked at once, then erased from the store, then unpaired.

A removal is marked as pending before it begins. If the store cannot be written, as on a full
disk, the mark stays: the daemon keeps trying, and revokes the device again whenever it starts.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress

from heartauthd.common import groups
from heartauthd.common.errors import BadInput, HeartauthError, NotEnrolled, Unavailable
from heartauthd.common.parameters import Live, checked_user, parse_slot
from heartauthd.common.vocabulary import BY_HAND, START, Kind
from heartauthd.daemon.server.call import Call
from heartauthd.daemon.trail import record_in_journal
from heartauthd.ipc import protocol
from heartauthd.matching.engine import not_enrolled
from heartauthd.signals.samples import Device
from heartauthd.store.enrolments import Description

_RETRY_S = 1.0
_LOCKED = "The device was trusted, so the user's sessions were told to lock."
_NOT_LOCKED = (
    "The device was trusted, but logind does not answer, so the user's sessions are not locked "
    "yet. The daemon keeps trying."
)
log = logging.getLogger(__name__)


async def remove(request: protocol.Remove, call: Call) -> list[str] | None:
    """Erase all that is kept of the user, or of one enrolment."""
    user = checked_user(request.user)
    slot = None if request.slot is None else parse_slot(request.slot)
    removals = call.local.removals
    is_marked = removals.add(user, slot)
    notes = await _revoke(user, slot, call)
    notes += await _uninstall_watches(user, slot, call)
    try:
        async with removals.erasing:
            notes += await _erase(user, slot, call)
    except Unavailable as error:
        if (user, slot) not in removals.pending:
            raise
        removals.failed(error.cause)
        raise _unfinished(error, is_marked, call) from error
    return notes if request.explain else None


async def finish_pending(user: str, call: Call) -> None:
    """Before the user enrols again, or a pending removal would erase the new enrolment too."""
    removals = call.local.removals
    async with removals.erasing:
        for slot in removals.recall(user):
            with suppress(NotEnrolled, BadInput):  # Only the mark was left.
                for note in await _erase(user, slot, call):
                    log.warning("%s", note)


async def revoke_pending(call: Call) -> None:
    """When the daemon starts, before it answers anyone."""
    for user in await asyncio.to_thread(call.local.templates.enrolments.users):
        for slot in call.local.removals.recall(user):
            await _revoke(user, slot, call)
            call.local.removals.needs_retry.set()


async def keep_retrying(call: Call) -> None:
    removals = call.local.removals
    while await removals.needs_retry.wait():
        for user in {user for user, _ in removals.pending}:
            try:
                await finish_pending(user, call)
            except HeartauthError as error:
                removals.failed(error.cause)
        await asyncio.sleep(_RETRY_S)


async def let_go_of_displaced(user: str, before: Sequence[Device], call: Call) -> None:
    """Have the daemon follow the store, which had bound the devices `before` to the user."""
    kept = {device.address for device in await call.local.devices_of(user)}
    displaced = [device for device in before if device.address not in kept]
    notes = []
    for device in displaced:
        notes += await _revoke(user, device.address, call)
    await _follow_store(user, call)
    for note in notes + await _unpair(displaced, call):
        log.warning("%s", note)


async def _revoke(user: str, slot: str | None, call: Call) -> list[str]:
    account = call.account_if_any(user)
    if account is None or not account.revoke(slot):
        return []
    return [_LOCKED if await account.wait_for_lock() else _NOT_LOCKED]


async def _uninstall_watches(user: str, slot: str | None, call: Call) -> list[str]:
    """A watch that cannot be reached, such as a lost one, must not stop its removal."""
    notes = []
    for held in await _readable(user, call):
        sensor = held.sensor
        if not (sensor.device and sensor.can.keeps_wear and slot in (None, held.slot)):
            continue
        source = call.local.radio(Live(held.slot), (sensor.device,), may_pair=False)
        try:
            async with source as stream:
                assert stream.keeper
                notes.append(await stream.keeper.uninstall())
        except HeartauthError as error:
            notes.append(
                f"heartauth's program is still on {sensor.label}: {error.cause}. {BY_HAND}"
            )
    return notes


async def _erase(user: str, slot: str | None, call: Call) -> list[str]:
    local = call.local
    await call.flush()  # The daemon may have just pinned a bond.
    held = await _readable(user, call)
    was_enrolled = await asyncio.to_thread(local.templates.enrolments.remove, user, slot)
    await _follow_store(user, call)
    devices = [d.sensor.device for d in held if d.sensor.device and slot in (None, d.slot)]
    notes = await _unpair(devices, call)
    await call.flush()  # Nothing more may be written of the user after this.
    had_traces = await asyncio.to_thread(local.accounts.erase_traces, user, slot)
    local.removals.discard(user, slot)
    if not was_enrolled:
        await _check_nobody_else_has(user, slot, call)
        missing = await _why_missing(user, slot, bool(held), call)
        if not had_traces:
            raise missing
        notes = [f"{missing.cause}, but something was left in the store."]
    if call.daemon:
        device = None if slot in tuple(Kind) else slot  # A recording's slot is its kind.
        detail = f"removed the enrolment {slot}" if slot else "removed every enrolment"
        record_in_journal(user, "removed", detail, device=device)
    return notes


async def _check_nobody_else_has(user: str, slot: str | None, call: Call) -> None:
    for other in await _readable(None, call):
        if other.device and other.slot == slot:
            raise BadInput(f"{slot} is enrolled for {other.user!r}, and not for {user!r}")


async def _why_missing(user: str, slot: str | None, has_others: bool, call: Call) -> HeartauthError:
    """Scripts take `NotEnrolled` to mean that nothing is left to revoke, so a mistake in the
    name must be another error."""
    if call.daemon and not has_others and not await asyncio.to_thread(groups.exists, user):
        return BadInput(
            f"this machine has no account and no enrolment named {user!r}",
            "Check the name: `sudo heartauth list` shows who is enrolled.",
        )
    if slot is None:
        return not_enrolled(user)
    remedy = "`heartauth list` shows what is enrolled." if has_others else START
    return NotEnrolled(f"{user!r} is not enrolled with {slot}", remedy)


def _unfinished(error: Unavailable, is_marked: bool, call: Call) -> Unavailable:
    cause = f"the removal is not finished: {error.cause}"
    if call.daemon is None:
        return Unavailable(cause, "Mend that, and run the command again.")
    if is_marked:
        return Unavailable(cause, "The device no longer unlocks, and the daemon keeps trying.")
    return Unavailable(
        cause,
        "The device no longer unlocks, and the daemon keeps trying. But it cannot note that on "
        "the disk, so run the command again if the daemon restarts first.",
    )


async def _readable(user: str | None, call: Call) -> list[Description]:
    """A damaged enrolment can be removed too."""
    try:
        return await call.local.enrolments_of(user)
    except Unavailable:
        return []


async def _follow_store(user: str, call: Call) -> None:
    if call.daemon:
        account = call.account_if_any(user)
        await call.daemon.follow_store(user)
        if account:
            await account.wait_until_lock_is_sent()


async def _unpair(devices: Sequence[Device], call: Call) -> list[str]:
    """Those that no enrolment needs any more."""
    if not devices:
        return []
    from heartauthd.bluetooth.bonds import release

    needed = {held.slot for held in await _readable(None, call) if held.sensor.device}
    return await release([d for d in devices if d.address not in needed], call.local.records)
