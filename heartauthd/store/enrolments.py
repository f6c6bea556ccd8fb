"""Each user's enrolments: one for every bound device, with its template and its sittings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray
from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from heartauthd.packing import pack, unpack
from heartauthd.signals.samples import Sensor, Window
from heartauthd.store.database import Database
from heartauthd.store.sealing import Seal
from heartauthd.store.tables import AccountRow, EnrolmentRow, SittingRow
from heartauthd.vocabulary import Kind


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


class Enrolments:
    def __init__(self, database: Database) -> None:
        self._database = database

    def users(self) -> list[str]:
        if not self._database.exists:
            return []
        with self._database.transaction() as (session, _):
            return sorted({row.user for row in _rows(session, None)})

    def describe(self, user: str | None = None) -> list[Description]:
        if not self._database.exists:
            return []
        with self._database.transaction() as (session, seal):
            return [self._description(seal, row) for row in _rows(session, user)]

    def load(self, user: str, slot: str) -> Enrolment | None:
        with self._database.transaction() as (session, seal):
            row = next((row for row in _rows(session, user) if row.slot == slot), None)
            if row is None:
                return None
            description = self._description(seal, row)
            query = select(SittingRow).filter_by(enrolment_id=row.id).order_by(SittingRow.id)
            sittings = []
            for sitting in session.scalars(query):
                data = self._open(seal, row, sitting.windows, _purpose(sitting.learned))
                sittings.append(
                    StoredSitting(_windows(data, description.sensor.kind), sitting.learned)
                )
            template = unpack(self._open(seal, row, row.template, "template"))
            return Enrolment(description, template, sittings)

    def save(
        self, enrolment: Enrolment, displaces: Callable[[list[Description]], set[str]]
    ) -> None:
        """Store it in one transaction.

        `displaces` sees the user's enrolments as they are inside that transaction. It returns
        the slots to erase, or raises if another command has got there first.
        """
        user, slot = enrolment.description.user, enrolment.description.slot
        packed = [(sitting.learned, _packed(sitting.windows)) for sitting in enrolment.sittings]
        with self._database.transaction() as (session, seal):
            slots = displaces([self._description(seal, row) for row in _rows(session, user)])
            gone = (EnrolmentRow.user == user) & EnrolmentRow.slot.in_(slots | {slot})
            session.execute(delete(EnrolmentRow).where(gone))
            description = msgspec.json.encode(enrolment.description)
            row = EnrolmentRow(
                user=user,
                slot=slot,
                description=seal.close(description, user, slot, "description"),
                template=seal.close(pack(enrolment.template), user, slot, "template"),
            )
            session.add(row)
            session.flush()
            for learned, data in packed:
                sealed = seal.close(data, user, slot, _purpose(learned))
                session.add(SittingRow(enrolment_id=row.id, learned=learned, windows=sealed))

    def amend(self, user: str, slot: str, change: Callable[[Description], Description]) -> None:
        """Change an enrolment's description alone, if it is still there."""
        with self._database.transaction() as (session, seal):
            for row in _rows(session, user):
                if row.slot == slot:
                    data = msgspec.json.encode(change(self._description(seal, row)))
                    row.description = seal.close(data, user, slot, "description")

    def remove(self, user: str, slot: str | None = None) -> int:
        """Erase one enrolment or all of a user's, readable or not. Returns how many."""
        if not self._database.exists:
            return 0
        with self._database.transaction() as (session, _):
            rows = _rows(session, user)
            gone = [row.id for row in rows if slot in (None, row.slot)]
            session.execute(delete(EnrolmentRow).where(EnrolmentRow.id.in_(gone)))
            if len(gone) == len(rows):
                session.execute(delete(AccountRow).filter_by(user=user))
            return len(gone)

    def _description(self, seal: Seal, row: EnrolmentRow) -> Description:
        data = self._open(seal, row, row.description, "description")
        return msgspec.json.decode(data, type=Description)

    def _open(self, seal: Seal, row: EnrolmentRow, sealed: bytes, purpose: str) -> bytes:
        data = seal.open(sealed, row.user, row.slot, purpose)
        if data is None:
            raise self._database.damaged(f"the {purpose} of {row.user!r} fails its seal")
        return data


def _rows(session: Session, user: str | None) -> Sequence[EnrolmentRow]:
    query = select(EnrolmentRow).order_by(EnrolmentRow.user, EnrolmentRow.slot)
    return session.scalars(query if user is None else query.filter_by(user=user)).all()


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
