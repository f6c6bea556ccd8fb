"""Finds out who runs PAM, and from where, for the trust machine to judge."""

import asyncio
from collections import deque
from collections.abc import Sequence

from heartauthd.brokers.asking import Records
from heartauthd.brokers.origin import Origin
from heartauthd.common.errors import Refused
from heartauthd.daemon import clock
from heartauthd.daemon.server.call import Peer
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.ipc.protocol import Pam
from heartauthd.trust import desktops
from heartauthd.trust.callers import Caller, Place
from heartauthd.trust.reasons import Why
from heartauthd.trust.sessions import Session

_BLOCKS = {"": None, "locked": Why.ACCOUNT_LOCKED, "expired": Why.ACCOUNT_EXPIRED}


class _Lockers:
    """Where lockers ran when a password was typed at them.

    A locker does not wait for the password service, so it is gone when that vouches.
    """

    _KEPT_S = 60.0
    _KEPT_PER_USER = 8

    def __init__(self) -> None:
        self._by_uid: dict[int, deque[tuple[int, float, Caller]]] = {}

    def remember(self, helper: Peer, caller: Caller) -> None:
        recent = self._by_uid.setdefault(helper.uid, deque(maxlen=self._KEPT_PER_USER))
        recent.appendleft((helper.pid, clock.now(), caller))

    def take(self, request: Pam) -> Caller:
        recent = self._by_uid.get(int(request.uid or 0), deque())
        for entry in recent:
            pid, seen_at, caller = entry
            is_same = (str(pid), caller.user) == (request.parent, request.user)
            if is_same and clock.now() - seen_at < self._KEPT_S:
                recent.remove(entry)
                return caller
        raise Refused("the password does not come from a lock screen that the daemon has seen")


_lockers = _Lockers()


async def identify(request: Pam, peer: Peer, logind: Logind, records: Records) -> Caller:
    if request.typed == "checked" and peer.uid == 0:
        return _lockers.take(request)
    caller = await _trace(request, peer, logind, records)
    if request.action.startswith("vouch") and request.typed == "password" and peer.uid != 0:
        _lockers.remember(peer, caller)
    return caller


async def _trace(request: Pam, peer: Peer, logind: Logind, records: Records) -> Caller:
    said = (request.user, request.service, peer.uid == 0, request.rhost, request.tty)
    if request.rhost:
        return Caller(*said)
    origin = await records.origin(peer.pid)
    (place, session, owner), *viewers = await asyncio.gather(
        *(_locate(chain, logind) for chain in (origin.own, *origin.viewers))
    )
    uids = {peer.uid, int(request.uid or 0), origin.agent_uid or 0} - {0}
    owners = {request.ruser, owner or "", *await asyncio.gather(*map(_name_of, uids))}
    return Caller(
        *said,
        session,
        frozenset(owners - {"", "root"}),
        after_enter=request.after == "enter",
        place=place,
        multiplexer=origin.multiplexer,
        viewers=tuple(place for place, *_ in viewers),
        expected_to_wait=request.after == "own-key",
        purpose=await _purpose(request, origin, records) if peer.uid == 0 else "",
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


async def _locate(chain: Sequence[int], logind: Logind) -> tuple[Place, Session | None, str | None]:
    """A process's place and session, and for whom it runs if nobody sits at that session."""
    sessions = await asyncio.gather(*map(logind.session_of, chain))
    own = sessions[0]
    if any(session and session.remote for session in sessions):
        return Place.REMOTE, own, None
    if own and own.at_the_machine:
        return Place.SEAT if own.seat else Place.UNKNOWN, own, None
    if own and not own.kind.startswith("manager"):
        return Place.UNKNOWN, own, own.user
    owner = own.user if own else await logind.owner_of(chain[0])
    return Place.SERVICES if owner else Place.UNKNOWN, own, owner


async def _name_of(uid: int) -> str:
    return await Peer(0, uid).name() or f"uid {uid}"
