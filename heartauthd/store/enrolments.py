"""Each user's enrolments: one for every bound device, with its template and its sittings."""

import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from heartauthd.common.packing import pack, unpack
from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Sensor, Window
from heartauthd.store.database import Database
from heartauthd.store.sealing import Seal

_CANDIDATE = "candidate sitting"


class Description(msgspec.Struct, frozen=True):
    """All of an enrolment but its signal. `background` is the digest of its model."""

    user: str
    sensor: Sensor
    method: str
    background: str
    updated: float
    seconds: float
    sittings: int
    learned: int = 0
    learned_time: float = 0.0
    desk_dbm: float | None = None
    # How many of its last sittings are only candidates.
    candidates: int = 0

    @property
    def slot(self) -> str:
        return slot_of(self.sensor)


def slot_of(sensor: Sensor) -> str:
    """A device has its own enrolment. Recordings of one kind of signal share one."""
    return sensor.device.address if sensor.device else sensor.kind.value


@dataclass(frozen=True)
class StoredSitting:
    windows: Sequence[Window]
    learned: bool = False


@dataclass(frozen=True)
class Enrolment:
    description: Description
    template: dict[str, NDArray[Any]]
    sittings: Sequence[StoredSitting]
    # Signal of vouched wears that did not match. It is no part of the template.
    candidates: Sequence[Sequence[Window]] = ()


class _Row(NamedTuple):
    id: int
    user: str
    slot: str
    description: bytes


class Enrolments:
    def __init__(self, database: Database) -> None:
        self._database = database

    def users(self) -> list[str]:
        if not self._database.exists:
            return []
        with self._database.sql() as (connection, _):
            return sorted({row.user for row in _rows(connection, None)})

    def describe(self, user: str | None = None) -> list[Description]:
        if not self._database.exists:
            return []
        with self._database.sql() as (connection, seal):
            return [self._description(seal, row) for row in _rows(connection, user)]

    def load(self, user: str, slot: str) -> Enrolment | None:
        with self._database.sql() as (connection, seal):
            row = next((row for row in _rows(connection, user) if row.slot == slot), None)
            if row is None:
                return None
            description = self._description(seal, row)
            query = "SELECT windows, learned FROM sittings WHERE enrolment_id = ? ORDER BY id"
            found = connection.execute(query, (row.id,)).fetchall()
            count, kind = len(found) - description.candidates, description.sensor.kind
            sittings = [
                StoredSitting(_windows(self._open(seal, row, s, _purpose(flag)), kind), bool(flag))
                for s, flag in found[:count]
            ]
            candidates = [
                _windows(self._open(seal, row, sealed, _CANDIDATE), kind)
                for sealed, _ in found[count:]
            ]
            query = "SELECT template FROM enrolments WHERE id = ?"
            (sealed,) = connection.execute(query, (row.id,)).fetchone()
            template = unpack(self._open(seal, row, sealed, "template"))
            return Enrolment(description, template, sittings, candidates)

    def save(
        self, enrolment: Enrolment, displaces: Callable[[list[Description]], set[str]]
    ) -> None:
        """Store it in one transaction.

        `displaces` sees the user's enrolments as they are inside that transaction. It returns
        the slots to erase, or raises if another command has got there first.
        """
        user, slot = enrolment.description.user, enrolment.description.slot
        packed = [(s.learned, _purpose(s.learned), _packed(s.windows)) for s in enrolment.sittings]
        packed += [(True, _CANDIDATE, _packed(windows)) for windows in enrolment.candidates]
        counted = msgspec.structs.replace(
            enrolment.description, candidates=len(enrolment.candidates)
        )
        with self._database.sql() as (connection, seal):
            rows = _rows(connection, user)
            slots = displaces([self._description(seal, row) for row in rows]) | {slot}
            _erase(connection, [row for row in rows if row.slot in slots])
            description = msgspec.json.encode(counted)
            added = connection.execute(
                "INSERT INTO enrolments (user, slot, description, template) VALUES (?, ?, ?, ?)",
                (
                    user,
                    slot,
                    seal.close(description, user, slot, "description"),
                    seal.close(pack(enrolment.template), user, slot, "template"),
                ),
            )
            for learned, purpose, data in packed:
                connection.execute(
                    "INSERT INTO sittings (enrolment_id, learned, windows) VALUES (?, ?, ?)",
                    (added.lastrowid, learned, seal.close(data, user, slot, purpose)),
                )

    def amend(self, user: str, slot: str, change: Callable[[Description], Description]) -> None:
        """Change an enrolment's description alone, if it is still there."""
        with self._database.sql() as (connection, seal):
            for row in _rows(connection, user):
                if row.slot == slot:
                    data = msgspec.json.encode(change(self._description(seal, row)))
                    connection.execute(
                        "UPDATE enrolments SET description = ? WHERE id = ?",
                        (seal.close(data, user, slot, "description"), row.id),
                    )

    def remove(self, user: str, slot: str | None = None) -> int:
        """Erase one enrolment or all of a user's, readable or not. Returns how many."""
        if not self._database.exists:
            return 0
        with self._database.sql() as (connection, _):
            rows = _rows(connection, user)
            _erase(connection, gone := [row for row in rows if slot in (None, row.slot)])
            if len(gone) == len(rows):
                connection.execute("DELETE FROM accounts WHERE user = ?", (user,))
            return len(gone)

    def _description(self, seal: Seal, row: _Row) -> Description:
        data = self._open(seal, row, row.description, "description")
        return msgspec.json.decode(data, type=Description)

    def _open(self, seal: Seal, row: _Row, sealed: bytes, purpose: str) -> bytes:
        data = seal.open(sealed, row.user, row.slot, purpose)
        if data is None:
            raise self._database.damaged(f"the {purpose} of {row.user!r} fails its seal")
        return data


def _rows(connection: sqlite3.Connection, user: str | None) -> list[_Row]:
    found = connection.execute(
        "SELECT id, user, slot, description FROM enrolments WHERE :user IS NULL OR user = :user"
        " ORDER BY user, slot",
        {"user": user},
    )
    return [_Row(*row) for row in found]


def _erase(connection: sqlite3.Connection, rows: Sequence[_Row]) -> None:
    connection.executemany("DELETE FROM enrolments WHERE id = ?", [(row.id,) for row in rows])


def _purpose(learned: bool) -> str:
    return "learned sitting" if learned else "sitting"


def _packed(windows: Sequence[Window]) -> bytes:
    # The level is kept apart, so that single precision loses nothing of a small pulse on it.
    levels = np.array([window.values.mean(axis=0) for window in windows])
    values = [
        (w.values - level).astype(np.float32) for w, level in zip(windows, levels, strict=True)
    ]
    timing = np.array([(w.start_s, w.rate_hz, w.fresh_s, len(w.values)) for w in windows])
    return pack({"timing": timing, "levels": levels, "values": np.concatenate(values)})


def _windows(data: bytes, kind: Kind) -> list[Window]:
    arrays = unpack(data)
    timing = arrays["timing"]
    pieces = np.split(arrays["values"], np.cumsum(timing[:-1, 3]).astype(int))
    return [
        Window(kind, start_s, rate_hz, values + level, fresh_s)
        for (start_s, rate_hz, fresh_s, _), level, values in zip(
            timing.tolist(), arrays["levels"], pieces, strict=True
        )
    ]
