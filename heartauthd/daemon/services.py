"""What the daemon's parts share."""

from collections.abc import Callable
from dataclasses import dataclass

from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.config import Config
from heartauthd.daemon.audit import AuditWriter
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.matching.templates import Templates


@dataclass(frozen=True)
class Radio:
    """What it takes to link a device: the profiles, and the two brokers."""

    catalogue: Callable[[], Catalogue]
    records: Records
    strength: Strength


@dataclass
class Services:
    """`on_guard` is called when who is guarded may have changed. A reload replaces `config`."""

    config: Config
    templates: Templates
    radio: Radio
    audit: AuditWriter
    logind: Logind
    on_guard: Callable[[], None]
    # What is wrong with the daemon itself, for `status` to show.
    warnings: Callable[[], list[str]] = list
