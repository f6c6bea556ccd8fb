"""Takes a user's enrolments and passkeys out of one store, and puts them into another.

No template travels. Each is made anew from its signal, so it suits the background model of the
machine that it arrives on, and no array from a file is ever scored against.
"""

import time

from msgspec import structs

from heartauthd.common.errors import BadInput, NotEnoughSignal
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.engine import not_enrolled
from heartauthd.matching.templates import Templates
from heartauthd.store import export_contents
from heartauthd.store.enrolments import Description, Enrolment
from heartauthd.store.passkeys import Passkeys


def exported(templates: Templates, user: str) -> bytes:
    """Someone whose only device was lost and removed still has passkeys to export."""
    enrolments = [templates.load(each) for each in templates.enrolments.describe(user)]
    passkeys = Passkeys(templates.enrolments.database, user).load()
    if not enrolments and not passkeys:
        raise not_enrolled(user)
    return export_contents.encode(user, enrolments, passkeys)


def store(templates: Templates, user: str, contents: bytes, replace: bool) -> list[Description]:
    """Passkeys are only ever added. A file that holds nothing else displaces no enrolment."""
    passkeys = export_contents.passkeys_in(contents)
    enrolments = [_built(templates, each) for each in export_contents.enrolments_in(contents, user)]
    if not enrolments and not passkeys:
        raise export_contents.damaged("it is empty")

    def displaces(held: list[Description]) -> set[str]:
        if not enrolments:
            return set()
        if held and not replace:
            raise BadInput(
                f"{user!r} is already enrolled",
                "Nothing was changed. With --replace, the file takes the place of all their "
                "enrolments. With --only-passkeys, those stay.",
            )
        return {description.slot for description in held}

    templates.enrolments.save(user, enrolments, displaces, passkeys)
    return [enrolment.description for enrolment in enrolments]


def _built(templates: Templates, found: Enrolment) -> Enrolment:
    description = found.description
    if not description.has_template:
        return Enrolment(structs.replace(description, updated=time.time()))
    method = load_method(description.method, description.sensor.kind)
    try:
        return templates.rebuilt(found, method)
    except NotEnoughSignal:
        raise export_contents.damaged("an enrolment's signal shows no pulse") from None
