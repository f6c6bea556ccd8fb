"""Each user's enrolments: one for every bound device, with its template and its sittings."""

from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from sqlalchemy import Connection, Row, delete, insert, select, update

from heartauthd.common.packing import pack, unpack
from heartauthd.common.vocabulary import NO_METHOD, Kind, LearningDay
from heartauthd.signals.samples import Device, Sensor, Window
from heartauthd.store import schema
from heartauthd.store.database import Database, Seal
from heartauthd.store.passkeys import Passkey, Passkeys

_ENROLMENTS, _SITTINGS = schema.enrolments, schema.sittings
# What a sitting is sealed as, so that none can be passed off as another kind.
_ENROLLED, _LEARNED, _CANDIDATE = "sitting", "learned sitting", "candidate sitting"


class Description(msgspec.Struct, frozen=True):
    """All of an enrolment but its signal. `background` is the digest of its model."""

    user: str
    sensor: Sensor
    method: str = NO_METHOD
    background: str = ""
    updated: float = 0.0
    seconds: float = 0.0
    sittings: int = 0
    learned: int = 0
    learned_time: float = 0.0
    desk_dbm: float | None = None
    # How many of its last sittings are only candidates.
    candidates: int = 0
    # The day of each learned sitting and each candidate, and of each offer on the last day.
    # Days are numbered as they come. A stored description may have none.
    days: tuple[int, ...] = ()
    offers: tuple[int, ...] = ()
    # From that day's first offer, at `learned_time`, to its last.
    day_span_s: float = 0.0
    # The device that an import named. It is kept out of `sensor`, so nothing takes it for bound.
    unpaired: Device | None = None

    @property
    def device(self) -> Device | None:
        """The device that it is for, whether or not that is bound."""
        return self.sensor.device or self.unpaired

    def given_to(self, sensor: Sensor) -> "Description":
        """Each device is heard at its own strength, so another one learns the desk's anew."""
        desk_dbm = self.desk_dbm if slot_of(sensor) == self.slot else None
        return replace(self, sensor=sensor, unpaired=None, desk_dbm=desk_dbm)

    @property
    def learning_day(self) -> LearningDay:
        number = max(self.offers, default=0)
        return LearningDay(number, self.learned_time, self.day_span_s, len(self.offers))

    def on(self, day: LearningDay) -> "Description":
        offers = (day.number,) * day.offers
        return replace(self, learned_time=day.began_time, offers=offers, day_span_s=day.span_s)

    @property
    def days_learnt(self) -> int:
        """The enrolment counts as one."""
        return 1 + (len(set(self.days[: self.learned])) if self.days else self.learned)

    @property
    def has_template(self) -> bool:
        """A device that gives no waveform has none, and a watch can do without."""
        return self.method != NO_METHOD

    @property
    def slot(self) -> str:
        return self.unpaired.address if self.unpaired else slot_of(self.sensor)


def slot_of(sensor: Sensor) -> str:
    """A device has its own enrolment. Recordings of one kind of signal share one."""
    return sensor.device.address if sensor.device else sensor.kind.value


def in_slot(held: Sequence[Description], slot: str) -> Description | None:
    return next((description for description in held if description.slot == slot), None)


class Enrolment(msgspec.Struct, frozen=True):
    """A template, and the windows of each sitting that it was made of: enrolled, or learned."""

    description: Description
    template: dict[str, NDArray[Any]] = {}
    sittings: Sequence[Sequence[Window]] = ()
    learned: Sequence[Sequence[Window]] = ()
    # Signal of vouched wears that did not match. It is no part of the template.
    candidates: Sequence[Sequence[Window]] = ()

    @property
    def windows(self) -> list[Window]:
        return [window for sitting in (*self.sittings, *self.learned) for window in sitting]


class Enrolments:
    def __init__(self, database: Database) -> None:
        self.database = database

    def users(self) -> list[str]:
        users = {row.user for row in self.database.rows(select(_ENROLMENTS.c.user))}
        if not all(isinstance(user, str) for user in users):
            raise self.database.damaged("a user's name is not text")
        return sorted(users)

    def describe(self, user: str | None = None) -> list[Description]:
        if not self.database.exists:
            return []
        with self.database.begin() as (connection, seal):
            return [self._description(seal, row) for row in _rows(connection, user)]

    def load(self, user: str, slot: str) -> Enrolment | None:
        with self.database.begin() as (connection, seal):
            row = connection.execute(select(_ENROLMENTS).filter_by(user=user, slot=slot)).first()
            if row is None:
                return None
            query = select(_SITTINGS).filter_by(enrolment_id=row.id).order_by(_SITTINGS.c.id)
            found = connection.execute(query).all()
        description = self._description(seal, row)
        sittings: dict[str, list[list[Window]]] = {_ENROLLED: [], _LEARNED: [], _CANDIDATE: []}
        for index, sitting in enumerate(found):
            purpose = _LEARNED if sitting.learned else _ENROLLED
            if index >= len(found) - description.candidates:
                purpose = _CANDIDATE
            data = self._open(seal, row, sitting.windows, purpose)
            sittings[purpose].append(_unpack_windows(data, description.sensor.kind))
        template = unpack(self._open(seal, row, row.template, "template"))
        return Enrolment(description, template, *sittings.values())

    def save(
        self,
        user: str,
        enrolments: Sequence[Enrolment],
        displaces: Callable[[list[Description]], set[str]],
        passkeys: Sequence[Passkey] = (),
    ) -> None:
        """Store them, and the passkeys that came with them, in one transaction.

        `displaces` sees the user's enrolments as they are inside that transaction. It returns
        the slots to erase, or raises if another command has got there first.
        """
        packed = [_pack_sittings(enrolment) for enrolment in enrolments]  # Before the lock.
        with self.database.begin() as (connection, seal):
            slots = displaces([self._description(seal, row) for row in _rows(connection, user)])
            slots |= {enrolment.description.slot for enrolment in enrolments}
            own = delete(_ENROLMENTS).filter_by(user=user)
            connection.execute(own.where(_ENROLMENTS.c.slot.in_(slots)))
            for enrolment, sittings in zip(enrolments, packed, strict=True):
                _insert(connection, seal, enrolment, sittings)
            Passkeys(self.database, user).insert(connection, seal, passkeys)

    def amend(self, user: str, slot: str, change: Callable[[Description], Description]) -> None:
        """Change an enrolment's description alone, if it is still there."""
        with self.database.begin() as (connection, seal):
            for row in _rows(connection, user):
                if row.slot == slot:
                    data = msgspec.json.encode(change(self._description(seal, row)))
                    sealed = seal.close(data, user, slot, "description")
                    connection.execute(
                        update(_ENROLMENTS).filter_by(id=row.id).values(description=sealed)
                    )

    def remove(self, user: str, slot: str | None = None) -> int:
        """Erase one enrolment or all of a user's, readable or not. Returns how many."""
        if not self.database.exists:
            return 0
        with self.database.begin() as (connection, _):
            rows = _rows(connection, user)
            gone = [row.id for row in rows if slot in (None, row.slot)]
            connection.execute(delete(_ENROLMENTS).where(_ENROLMENTS.c.id.in_(gone)))
            if len(gone) == len(rows):
                connection.execute(delete(schema.accounts).filter_by(user=user))
            return len(gone)

    def _description(self, seal: Seal, row: Row[Any]) -> Description:
        data = self._open(seal, row, row.description, "description")
        return msgspec.json.decode(data, type=Description)

    def _open(self, seal: Seal, row: Row[Any], sealed: bytes, purpose: str) -> bytes:
        data = seal.open(sealed, row.user, row.slot, purpose)
        if data is None:
            raise self.database.damaged(f"the {purpose} of {row.user!r} fails its seal")
        return data


def _rows(connection: Connection, user: str | None) -> Sequence[Row[Any]]:
    query = select(*_ENROLMENTS.c["id", "user", "slot", "description"]).order_by("user", "slot")
    return connection.execute(query if user is None else query.filter_by(user=user)).all()


def _insert(
    connection: Connection, seal: Seal, enrolment: Enrolment, sittings: list[tuple[str, bytes]]
) -> None:
    user, slot = enrolment.description.user, enrolment.description.slot
    counted = replace(enrolment.description, candidates=len(enrolment.candidates))
    added = insert(_ENROLMENTS).values(
        user=user,
        slot=slot,
        description=seal.close(msgspec.json.encode(counted), user, slot, "description"),
        template=seal.close(pack(enrolment.template), user, slot, "template"),
    )
    sitting = insert(_SITTINGS).values(enrolment_id=connection.execute(added).lastrowid)
    for purpose, data in sittings:
        windows = seal.close(data, user, slot, purpose)
        connection.execute(sitting.values(learned=purpose != _ENROLLED, windows=windows))


def _pack_sittings(enrolment: Enrolment) -> list[tuple[str, bytes]]:
    return [
        *((_ENROLLED, _pack_windows(windows)) for windows in enrolment.sittings),
        *((_LEARNED, _pack_windows(windows)) for windows in enrolment.learned),
        *((_CANDIDATE, _pack_windows(windows)) for windows in enrolment.candidates),
    ]


def _pack_windows(windows: Sequence[Window]) -> bytes:
    # The level is kept apart, so that single precision loses nothing of a small pulse on it.
    levels = np.array([window.values.mean(axis=0) for window in windows])
    centred = [window.values - level for window, level in zip(windows, levels, strict=True)]
    values = np.concatenate(centred).astype(np.float32)
    timing = np.array([(w.start_s, w.rate_hz, w.fresh_s, len(w.values)) for w in windows])
    return pack({"timing": timing, "levels": levels, "values": values})


def _unpack_windows(data: bytes, kind: Kind) -> list[Window]:
    arrays = unpack(data)
    timing = arrays["timing"]
    pieces = np.split(arrays["values"], np.cumsum(timing[:-1, 3]).astype(int))
    return [
        Window(kind, start_s, rate_hz, values + level, fresh_s)
        for (start_s, rate_hz, fresh_s, _), level, values in zip(
            timing.tolist(), arrays["levels"], pieces, strict=True
        )
    ]
