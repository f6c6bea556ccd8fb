"""The requests that make an enrolment, or move one between machines."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from heartauthd.common.parameters import checked_user
from heartauthd.common.results import Enrolled, Summary
from heartauthd.daemon.account import Account
from heartauthd.daemon.audit import AuditWriter, only
from heartauthd.daemon.local import Local
from heartauthd.daemon.login import Login
from heartauthd.daemon.server.connection import Connection
from heartauthd.daemon.server.jobs import Jobs, progress_to
from heartauthd.daemon.server.questions import Questions
from heartauthd.daemon.server.rights import check_administrator
from heartauthd.ipc import protocol
from heartauthd.trust import events

EnrolmentRequest = protocol.Enroll | protocol.Answer | protocol.Export | protocol.Import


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
            case protocol.Export():
                check_administrator(connection.peer, "exporting")
                await self._jobs.run(self._export, request, connection)
            case protocol.Import():
                check_administrator(connection.peer, "importing")
                return await self._jobs.run(self._import, request, connection, uploads=True)
        return None

    async def _enrol(self, request: protocol.Enroll, connection: Connection) -> Enrolled:
        user, source = checked_user(request.order.user), request.live or connection.uploaded()
        ask = self._questions.to(connection, request.judges) if request.answers else None
        reload = partial(self._reload, user)
        try:
            enrolled = await self._local.enrol(
                request.order, source, progress_to(connection), ask=ask, let_go=reload
            )
        finally:
            await asyncio.shield(reload())
        if request.live:
            is_here = not await self._login.is_remote(connection.peer)
            self._accounts[user].tell(
                events.EnrolledByRoot(enrolled.summary.address or "", is_here)
            )
        detail, address = (
            f"{enrolled.summary.source} ({request.order.mode})",
            enrolled.summary.address,
        )
        self._audit.record(user, "enrolled", detail, device=address)
        if enrolled.warning:
            self._audit.record(user, "stranger", enrolled.warning, device=address)
        return enrolled

    async def _export(self, request: protocol.Export, connection: Connection) -> None:
        contents = await self._local.export_enrolments(checked_user(request.user))
        self._audit.record(request.user, "exported", "every enrolment")
        await connection.send_parts(contents)

    async def _import(self, request: protocol.Import, connection: Connection) -> list[Summary]:
        """It tells the trust machine nothing: the reload only unbinds what was replaced."""
        user = checked_user(request.user)
        contents, reload = await connection.read_parts(request.size), partial(self._reload, user)
        try:
            imported = await self._local.import_enrolments(user, contents, request.replace, reload)
        finally:
            await asyncio.shield(reload())
        sources = ", ".join(summary.source for summary in imported)
        address = only([summary.address for summary in imported if summary.address])
        self._audit.record(
            user, "imported", sources + " (replace)" * request.replace, device=address
        )
        return imported
