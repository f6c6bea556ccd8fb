"""Every request, who may make it, and what serves it. Nothing reaches a handler but by `serve`."""

from collections.abc import Awaitable, Callable
from enum import Enum, auto
from typing import Any, NamedTuple

from msgspec.structs import replace

from heartauthd.common.errors import Refused
from heartauthd.common.results import Ask
from heartauthd.daemon.local import Local
from heartauthd.daemon.server import accounts, enrolling, removing, signals
from heartauthd.daemon.server.call import Call, name_of
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Backend, OnNews
from heartauthd.ipc.protocol import Request, Result
from heartauthd.matching.enrolment import CohortRows
from heartauthd.sources.source import Source


class Who(Enum):
    """Who may make a request. Root always may, and so may the user who owns the store."""

    ANYONE = auto()
    # The request's `user`. If it names nobody, it is narrowed to the caller.
    SELF = auto()
    # As SELF, but under `pause_needs_password` only root may begin a pause.
    SELF_BY_SETTINGS = auto()
    ROOT = auto()


class Runs(Enum):
    """What becomes of a request whose client goes away."""

    TO_THE_END = auto()
    UNTIL_HANG_UP = auto()
    # Until then too, and each caller but root may run only a few at once.
    AS_A_JOB = auto()


class Row(NamedTuple):
    who: Who
    handler: Callable[[Any, Call], Awaitable[Any]]
    runs: Runs = Runs.TO_THE_END


TABLE: dict[type[Request[Any]], Row] = {
    protocol.Hello: Row(Who.ANYONE, accounts.hello),
    protocol.Pam: Row(Who.SELF, accounts.pam),
    protocol.Status: Row(Who.SELF, accounts.status),
    protocol.Follow: Row(Who.SELF, accounts.follow, Runs.UNTIL_HANG_UP),
    protocol.Log: Row(Who.SELF, accounts.log),
    protocol.Pause: Row(Who.SELF_BY_SETTINGS, accounts.pause),
    protocol.Lock: Row(Who.SELF, accounts.lock),
    protocol.Desk: Row(Who.ROOT, accounts.desk),
    protocol.Reload: Row(Who.ROOT, accounts.reload),
    protocol.Verify: Row(Who.SELF, signals.verify, Runs.AS_A_JOB),
    protocol.Identify: Row(Who.ROOT, signals.identify),
    protocol.Monitor: Row(Who.SELF, signals.monitor, Runs.UNTIL_HANG_UP),
    protocol.Rehearse: Row(Who.SELF, signals.rehearse, Runs.AS_A_JOB),
    protocol.Signal: Row(Who.SELF, signals.signal, Runs.AS_A_JOB),
    protocol.Diagnose: Row(Who.SELF, signals.diagnose, Runs.AS_A_JOB),
    protocol.List: Row(Who.SELF, enrolling.summaries),
    protocol.Enroll: Row(Who.ROOT, enrolling.enrol, Runs.AS_A_JOB),
    protocol.Answer: Row(Who.ROOT, enrolling.answer),
    protocol.Export: Row(Who.ROOT, enrolling.export),
    protocol.Import: Row(Who.ROOT, enrolling.import_),
    protocol.Remove: Row(Who.ROOT, removing.remove),
    protocol.Passkeys: Row(Who.SELF, accounts.passkeys),
    protocol.RemovePasskeys: Row(Who.ROOT, accounts.remove_passkeys),
    protocol.PasskeysBackedUp: Row(Who.ROOT, accounts.passkeys_backed_up),
}


async def serve(request: Request[Result], call: Call) -> Result:
    row = TABLE[type(request)]
    return await row.handler(await _permitted(request, row.who, call), call)


async def _permitted(request: Any, who: Who, call: Call) -> Any:
    """The request, as far as the caller may make it."""
    if who is Who.ANYONE or call.peer.is_administrator:
        return request
    if who is Who.ROOT:
        raise Refused(f"`{request.__struct_config__.tag}` needs root", "Run the command with sudo.")
    name = await name_of(call.peer.uid)
    if name is None or request.user not in (None, name):
        raise Refused("you may only ask about yourself")
    needs_password = call.local.config.lock.pause_needs_password
    if who is Who.SELF_BY_SETTINGS and needs_password and request.paused:
        raise Refused(
            "pausing takes the password here, so it needs root", "Run the command with sudo."
        )
    return replace(request, user=name) if request.user is None else request


class StandAlone(Backend):
    """Serves a command's requests in its own process, where no daemon runs."""

    def __init__(self, local: Local, cohort: CohortRows | None = None) -> None:
        self.local = local
        self.cohort = cohort

    async def ask(
        self,
        request: Request[Result],
        upload: Source | bytes | None = None,
        on_news: OnNews | None = None,
        answer: Ask | None = None,
    ) -> Result:
        call = Call(self.local, ask=answer, cohort=self.cohort, upload=upload, on_news=on_news)
        return await serve(request, call)
