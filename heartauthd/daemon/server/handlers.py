"""What each request does, and who may make it."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from heartauthd.common.errors import HeartauthError, Refused, Unavailable
from heartauthd.common.events import Change
from heartauthd.common.results import Verdict
from heartauthd.common.status import Status
from heartauthd.common.vocabulary import State
from heartauthd.common.words import plainly
from heartauthd.daemon import clock
from heartauthd.daemon.account import Account
from heartauthd.daemon.audit import AuditWriter, only
from heartauthd.daemon.devices import trial
from heartauthd.daemon.local import Local
from heartauthd.daemon.login import Login
from heartauthd.daemon.server import removing
from heartauthd.daemon.server.connection import Connection, Peer
from heartauthd.daemon.server.enrolling import Enrolling, EnrolmentRequest
from heartauthd.daemon.server.jobs import Jobs, progress_to
from heartauthd.daemon.server.rights import check_administrator, lock_users, scope
from heartauthd.ipc import protocol, wire
from heartauthd.matching.engine import not_enrolled
from heartauthd.trust import events


class Requests:
    def __init__(
        self,
        local: Local,
        accounts: Mapping[str, Account],
        login: Login,
        audit: AuditWriter,
        reload: Callable[[str], Awaitable[None]],
        reconfigure: Callable[[], Awaitable[None] | None] = lambda: None,
    ) -> None:
        self._local = local
        self._accounts = accounts
        self._login = login
        self._audit = audit
        self._reload, self._reconfigure = reload, reconfigure
        self._jobs = Jobs()
        self._enrolling = Enrolling(local, accounts, login, audit, reload, self._jobs)

    async def handle(self, request: protocol.Request, connection: Connection) -> None:
        if isinstance(request, protocol.Pam):
            await self._pam(request, connection)
        elif isinstance(request, EnrolmentRequest):
            connection.reply("result", await self._enrolling.result(request, connection))
        else:
            connection.reply("result", await self._result(request, connection))

    async def _pam(self, request: protocol.Pam, connection: Connection) -> None:
        """Answered in plain lines, so that the helper needs no JSON parser."""

        def say(mark: object, text: str) -> None:
            connection.write(f"{mark} {' '.join(text.split())}\n".encode(errors="replace"))

        try:
            await scope(connection.peer, request.user)
            prompt, has_left = partial(say, "?"), connection.has_left
            say(0, await self._login.answer(request, connection.peer, prompt, has_left))
        except HeartauthError as error:
            why = plainly(error.cause)
            advice = {
                "unlock": why + "; use your password" * ("password" not in why),
                "require": why,
            }
            quiet = request.action == "unlock" and request.user not in self._accounts
            say(int(error.exit_code), "" if quiet else advice.get(request.action, ""))

    async def _result(self, request: protocol.Request, connection: Connection) -> object:
        peer = connection.peer
        match request:
            case protocol.List(user=user):
                return await self._local.summaries(await scope(peer, user))
            case protocol.Log(user=user, count=count, since=since, events=kinds):
                user = await scope(peer, user)
                await asyncio.to_thread(self._audit.flush)
                return await self._local.trail(user, count, since, kinds)
            case protocol.Status(user=user):
                return (await self._own_account(peer, user)).status()
            case protocol.Pause(user=user, paused=paused, for_s=for_s):
                account = await self._own_account(peer, user)
                if paused and self._local.config.lock.pause_needs_password:
                    check_administrator(peer, "pausing takes the password here, so it")
                account.pause(paused, f"by uid {peer.uid}", for_s)
                return account.status()
            case protocol.Follow(user=user):
                await self._follow(await self._own_account(peer, user), connection)
            case protocol.Lock(user=user):
                (await self._own_account(peer, user)).tell(events.TrialAsked())
            case protocol.Reload():
                check_administrator(peer, "reloading")
                if reconfiguring := self._reconfigure():
                    await reconfiguring
            case protocol.Remove():
                check_administrator(peer, "removing")
                return await removing.remove(
                    request, self._accounts, self._local, self._audit, self._reload
                )
            case protocol.Monitor(user=user):
                await self._monitor(await self._own_account(peer, user), connection)
            case protocol.Verify(order=order):
                await scope(peer, order.user)
                return await self._jobs.run(self._verify, request, connection, not request.live)
            case protocol.Signal(user=user):
                await scope(peer, user)
                await self._jobs.run(self._signal, request, connection)
            case protocol.Diagnose(user=user):
                await scope(peer, user)
                return await self._jobs.run(self._diagnose, request, connection)
            case protocol.Rehearse(user=user):
                await scope(peer, user)
                await self._jobs.run(self._rehearse, request, connection, uploads=True)
            case protocol.Identify():
                check_administrator(peer, "identifying")
                return await self._local.identify(connection.uploaded(), request.level)
            case protocol.Hello():
                guarded = await lock_users(peer, self._login.config)
                users = await self._users(peer)
                return {"protocol": protocol.VERSION, "lock_users": guarded, "users": users}
        return None

    async def _users(self, peer: Peer) -> list[str]:
        """The enrolled users whom the peer may see, including any whose data is damaged."""
        try:
            own = await scope(peer, None)
        except Refused:
            return []
        return sorted(u for u in {*self._accounts, *self._login.unserved} if own in (None, u))

    async def _own_account(self, peer: Peer, user: str) -> Account:
        await scope(peer, user)
        if user in self._accounts:
            return self._accounts[user]
        if user not in self._login.unserved:
            raise not_enrolled(user)
        await self._local.enrolled(user)  # If the damage is still there, these name it.
        await asyncio.to_thread(self._local.accounts.standing, user)
        remedy = "Run `sudo systemctl restart heartauthd`."
        raise Unavailable(f"the daemon could not load the enrolment of {user!r}", remedy)

    async def _verify(self, request: protocol.Verify, connection: Connection) -> Verdict:
        order, on_progress = request.order, progress_to(connection)
        if request.live is None or order.user not in self._accounts:
            return await self._local.verify(
                order, request.live or connection.uploaded(), on_progress
            )
        account = self._accounts[order.user]
        if not account.machine.may_verify:
            raise Refused("too many matches failed in a row", "Log in with the password first.")
        verdict = await self._local.verify(order, request.live, on_progress)
        account.record(
            "verify",
            f"{verdict.decision} at the {verdict.level} level",
            device=request.live.address or only(account.devices),
            reason=verdict.reason,
            reason_code=verdict.decision,
        )
        account.tell(events.Verified(verdict.decision))
        return verdict

    async def _diagnose(self, request: protocol.Diagnose, connection: Connection) -> object:
        account = await self._own_account(connection.peer, request.user)
        return await trial.of_all(account.devices.values())

    async def _rehearse(self, request: protocol.Rehearse, connection: Connection) -> None:
        uploaded = connection.uploaded()
        await self._local.rehearse(request.user, uploaded, lambda c: connection.reply("change", c))

    async def _signal(self, request: protocol.Signal, connection: Connection) -> None:
        async with await self._local.watch(request.user, request.live) as stream:
            connection.reply("event", wire.WireSensor(stream.sensor, endless=True))
            async for event in stream.events:
                for message in wire.to_messages(event):
                    connection.reply("event", message)

    async def _follow(self, account: Account, connection: Connection) -> None:
        told, told_at = None, 0.0

        def tell(status: Status) -> None:
            nonlocal told, told_at
            if status != told or clock.now() - told_at >= protocol.FOLLOW_S:
                told, told_at = status, clock.now()
                connection.reply("status", status)

        tell(account.status())
        account.followers.append(tell)
        try:
            while self._accounts.get(account.user) is account:
                with suppress(TimeoutError):
                    return await asyncio.wait_for(connection.hung_up(), protocol.FOLLOW_S)
            raise not_enrolled(account.user)
        finally:
            account.followers.remove(tell)

    async def _monitor(self, account: Account, connection: Connection) -> None:
        began = clock.now()

        def tell(change: Change) -> None:
            time_s = round(max(0.0, change.time - began), 2)
            connection.reply("change", replace(change, time=time_s))

        for device in (d for d in account.status().devices if d.address in account.devices):
            # A wear that ended earlier is no news of a lock.
            state = State.ABSENT if device.state is State.LOCKED else device.state
            shown = account.devices[device.address].wearable.shown_away and device.away
            change = Change(began, state, device.reason, device=device.address)
            tell(replace(change, state=State.LOCKED, reason=shown, away=True) if shown else change)
        account.watchers.append(tell)
        try:
            await connection.hung_up()
        finally:
            account.watchers.remove(tell)
