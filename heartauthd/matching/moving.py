"""Takes a user's enrolments out of one store, and puts them into another.

Only signal travels. Each template is made of it anew, so it suits the background model of the
machine that it arrives on, and no array from a file is ever scored against.
"""

import time
from collections.abc import Sequence

from msgspec import structs

from heartauthd.common.errors import BadInput, NotEnoughSignal
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.templates import Templates
from heartauthd.store import export_contents
from heartauthd.store.enrolments import Description, Enrolment


def exported(templates: Templates, held: Sequence[Description]) -> bytes:
    return export_contents.encode(held[0].user, [templates.load(each) for each in held])


def store(templates: Templates, user: str, contents: bytes, replace: bool) -> list[Description]:
    def displaces(held: list[Description]) -> set[str]:
        if held and not replace:
            raise in_the_way(user)
        return {description.slot for description in held}

    enrolments = [_built(templates, each) for each in export_contents.decode(contents, user)]
    templates.enrolments.save_all(user, enrolments, displaces)
    return [enrolment.description for enrolment in enrolments]


def in_the_way(user: str) -> BadInput:
    return BadInput(
        f"{user!r} is already enrolled",
        "Nothing was changed. With --replace, the file takes the place of all their enrolments.",
    )


def _built(templates: Templates, found: Enrolment) -> Enrolment:
    description = found.description
    if not description.has_template:
        return Enrolment(structs.replace(description, updated=time.time()), {}, ())
    method = load_method(description.method, description.sensor.kind)
    try:
        return templates.built(description, method, found.sittings)
    except NotEnoughSignal:
        raise export_contents.damaged("an enrolment's signal shows no pulse") from None
