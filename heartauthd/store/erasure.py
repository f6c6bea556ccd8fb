"""Erases what the store holds of a person or a device besides their enrolments."""

import re

from sqlalchemy import Text, delete, or_, select

from heartauthd.store.database import Database
from heartauthd.store.schema import accounts, audit, enrolments

_ADDRESS = re.compile(r"[0-9A-F]{2}(:[0-9A-F]{2}){5}")


def erase_traces(database: Database, user: str, slot: str | None) -> bool:
    """The user's audit trail, or its entries that name the device in `slot`, and their standing
    unless an enrolment is left. Returns whether there was anything."""
    if not database.exists:
        return False
    entries, erased = delete(audit).filter_by(user=user), 0
    with database.begin() as (connection, _):
        if slot is None:
            erased += connection.execute(entries).rowcount
        elif _ADDRESS.fullmatch(slot):
            texts = [c for c in audit.c if isinstance(c.type, Text) and c is not audit.c.user]
            naming = or_(*(column.contains(slot) for column in texts))
            erased += connection.execute(entries.where(naming)).rowcount
        if not connection.scalar(select(enrolments.c.id).filter_by(user=user).limit(1)):
            standings = connection.execute(delete(accounts).filter_by(user=user)).rowcount
            erased += standings if slot is None else 0
    database.compact()
    return bool(erased)
