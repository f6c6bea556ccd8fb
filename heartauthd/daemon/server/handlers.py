"""The daemon's parts that handlers use, until `Daemon` offers them itself."""

from collections.abc import Awaitable, Callable, Mapping

from heartauthd.common.config import Config
from heartauthd.daemon.account import Account
from heartauthd.daemon.audit import AuditWriter
from heartauthd.daemon.local import Local
from heartauthd.daemon.login import Login


class Requests:
    is_enrolled: Callable[[int], bool]

    def __init__(
        self,
        local: Local,
        accounts: Mapping[str, Account],
        login: Login,
        audit: AuditWriter,
        reload: Callable[[str], Awaitable[None]],
        reconfigure: Callable[[], Awaitable[None]],
    ) -> None:
        self.local, self.accounts, self.login, self.audit = local, accounts, login, audit
        self.reload, self.reconfigure = reload, reconfigure
        self.handle = self

    @property
    def config(self) -> Config:
        return self.login.config
