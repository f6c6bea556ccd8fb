"""The requests that make an enrolment."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

from heartauthd.common.parameters import checked_user
from heartauthd.common.results import Enrolled
from heartauthd.daemon.account import Account
from heartauthd.daemon.audit import AuditWriter
from heartauthd.daemon.local import Local
from heartauthd.daemon.login import Login
from heartauthd.daemon.server.connection import Connection
from heartauthd.daemon.server.jobs import Jobs, progress_to
from heartauthd.daemon.server.questions import Questions
from heartauthd.daemon.server.rights import check_administrator
from heartauthd.ipc import protocol
from heartauthd.trust import events

EnrolmentRequest = protocol.Enroll | protocol.Answer


class Enrolling:
    def __init__(
        self,
        local: Local,
        accounts: Mapping[str, Account],
        login: Login,
        audit: AuditWriter,
        reload: Callable[[str], Awaitable[None]],
        jobs: Jobs,
    ) -> None:
        self._local, self._accounts, self._login = local, accounts, login
        self._audit, self._reload, self._jobs = audit, reload, jobs
        self._questions = Questions()

    async def result(self, request: EnrolmentRequest, connection: Connection) -> object:
        match request:
            case protocol.Answer(number=number, text=text):
                check_administrator(connection.peer, "answering")
                self._questions.answer(number, text)
            case protocol.Enroll():
                check_administrator(connection.peer, "enrolling")
                return await self._jobs.run(self._enrol, request, connection, not request.live)
        return None

    async def _enrol(self, request: protocol.Enroll, connection: Connection) -> Enrolled:
        user, source = checked_user(request.order.user), request.live or connection.uploaded()
        ask = self._questions.to(connection) if request.answers else None
        try:
            enrolled = await self._local.enrol(
                request.order, source, progress_to(connection), ask=ask
            )
        finally:
            await asyncio.shield(self._reload(user))
        if request.live:
            is_here = not await self._login.is_remote(connection.peer)
            self._accounts[user].tell(
                events.EnrolledByRoot(enrolled.summary.address or "", is_here)
            )
        self._audit.record(user, "enrolled", f"{enrolled.summary.source} ({request.order.mode})")
        return enrolled
