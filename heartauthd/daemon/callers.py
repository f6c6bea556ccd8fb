"""Finds out who runs PAM, and from where, for the trust machine to judge."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from heartauthd.brokers.asking import Records
from heartauthd.brokers.origin import Origin
from heartauthd.common.errors import Refused
from heartauthd.daemon import clock
from heartauthd.daemon.server.call import Peer, name_or_number
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.ipc.protocol import Pam
from heartauthd.trust import desktops
from heartauthd.trust.callers import Caller, Location, locate, locate_by_owner
from heartauthd.trust.reasons import Why

_BLOCKS = {"": None, "locked": Why.ACCOUNT_LOCKED, "expired": Why.ACCOUNT_EXPIRED}
_LOCKER_KEPT_S = 60.0
_LOCKERS_PER_USER = 8


class _Locker(NamedTuple):
    helper_pid: int
    seen_at: float
    caller: Caller


# Where lockers ran when a password was typed at them: by uid, and the latest first. A locker does
# not wait for the password service, so it is gone when that vouches.
_lockers: defaultdict[int, deque[_Locker]] = defaultdict(lambda: deque(maxlen=_LOCKERS_PER_USER))


async def identify(request: Pam, peer: Peer, logind: Logind, records: Records) -> Caller:
    if request.typed == "checked" and peer.uid == 0:
        return _take_locker(request)
    caller = await _trace(request, peer, logind, records)
    if request.action.startswith("vouch") and request.typed == "password" and peer.uid != 0:
        _lockers[peer.uid].appendleft(_Locker(peer.pid, clock.now(), caller))
    return caller


def _take_locker(request: Pam) -> Caller:
    """The one whose password the password service has checked. Each serves once."""
    recent = _lockers[int(request.uid or 0)]
    for locker in recent:
        is_same = str(locker.helper_pid) == request.parent and locker.caller.user == request.user
        if is_same and clock.now() - locker.seen_at < _LOCKER_KEPT_S:
            recent.remove(locker)
            return locker.caller
    raise Refused("the password does not come from a lock screen that the daemon has seen")


async def _trace(request: Pam, peer: Peer, logind: Logind, records: Records) -> Caller:
    is_root = peer.uid == 0
    claimed = Caller(request.user, request.service, is_root, request.rhost, request.tty)
    if request.rhost:
        return claimed
    origin = await records.origin(peer.pid)
    chains = (origin.own, *origin.viewers)
    own, *viewers = await asyncio.gather(*(_locate(chain, logind) for chain in chains))
    uids = {peer.uid, int(request.uid or 0), origin.agent_uid or 0} - {0}
    names = await asyncio.gather(*map(name_or_number, uids))
    owners = {request.ruser, own.owner or "", *names} - {"", "root"}
    return replace(
        claimed,
        session=own.session,
        owners=frozenset(owners),
        after_enter=request.after == "enter",
        place=own.place,
        multiplexer=origin.multiplexer,
        viewers=tuple(viewer.place for viewer in viewers),
        expected_to_wait=request.after == "own-key",
        purpose=await _purpose(request, origin, records) if is_root else "",
    )


async def _purpose(request: Pam, origin: Origin, records: Records) -> str:
    if request.action.startswith("vouch"):
        return ""
    if request.service == desktops.POLKIT:
        return await records.polkit_action()
    return origin.command if request.service in desktops.ON_A_TERMINAL else ""


async def block_reason(user: str, records: Records) -> Why | None:
    """Why this account may not log in at all."""
    return _BLOCKS.get(await records.account(user), Why.ACCOUNT_UNKNOWN)


async def _locate(chain: Sequence[int], logind: Logind) -> Location:
    sessions = await asyncio.gather(*map(logind.session_of, chain))
    return locate(sessions) or locate_by_owner(await logind.owner_of(chain[0]))
