"""The request that removes an enrolment."""

from collections.abc import Awaitable, Callable

from heartauthd.daemon.audit import AuditWriter
from heartauthd.daemon.local import Local
from heartauthd.ipc import protocol


async def remove(
    request: protocol.Remove,
    local: Local,
    audit: AuditWriter,
    reload: Callable[[str], Awaitable[None]],
) -> list[str] | None:
    notes = await local.remove(request.user, request.slot)
    await reload(request.user)
    audit.record(request.user, "removed", request.slot or "every enrolment")
    return notes if request.explain else None
