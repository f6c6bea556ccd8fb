"""`trust.presence`, whose reasons were sentences. The machine's own `Presence` does the work."""

from dataclasses import dataclass
from typing import Any

from heartauthd.common.vocabulary import NEAR_DB
from heartauthd.continuous.wording import words
from heartauthd.earlier.wear import worded
from heartauthd.trust import reasons
from heartauthd.trust.device import presence

Away = worded(reasons.Away)


@dataclass(frozen=True)
class Doubt:
    reason: str
    tap_helps: bool = False

    @classmethod
    def of(cls, doubt: reasons.Doubt | None) -> "Doubt | None":
        return cls(words(doubt), doubt.tap_helps) if doubt else None


class Presence:
    def __init__(
        self,
        walking: bool = True,
        near_db: float = NEAR_DB,
        level: float | None = None,
        away: Any = None,
        blind: bool = False,
    ) -> None:
        self.core = presence.Presence(
            walking, near_db, level, away and reasons.Away[away.name], blind
        )

    @property
    def away(self) -> Any:
        return self.core.away and Away[self.core.away.name]

    @property
    def level(self) -> float | None:
        return self.core.level

    @level.setter
    def level(self, dbm: float | None) -> None:
        self.core._level.dbm = dbm

    @property
    def departures(self) -> int:
        return self.core.departures

    def doubt(self, now: float) -> Doubt | None:
        self.core.tick(now)
        return Doubt.of(self.core.doubt(now))


def _passed_on(name: str) -> Any:
    return lambda self, *arguments, **keywords: getattr(self.core, name)(*arguments, **keywords)


for _name in (
    *("reconfigure", "stepped", "moved", "lost", "confirmed", "unlocked", "reading", "tick"),
    "strength",
):
    setattr(Presence, _name, _passed_on(_name))
