"""Advice for someone who acts for another user.

A command with no name acts on its caller, so an administrator who copied `sudo heartauth enroll
--add` from another's status would bind that person's device to themselves.
"""

import re
import shlex
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

from heartauthd.common.errors import BadInput, HeartauthError

_NAMELESS = re.compile(
    r"`(sudo )?heartauth "
    r"(start|enroll|remove|pause|resume|status|doctor|desk|(lock|passkeys) (on|off))"
    r"(?=`| --(?!all))"
)


def naming(user: str | None, advice: str) -> str:
    """With the user's name in each command that lacks it, unless they are the caller."""
    from heartauthd.frontend import opening

    if not user or not _NAMELESS.search(advice):
        return advice
    with suppress(BadInput):  # In a container, the caller may have no name.
        if user == opening.user_or_caller(None):
            return advice
    named = _NAMELESS.sub(lambda found: f"{found[0]} {shlex.quote(user)}", advice)
    if "wear it" in advice.lower():
        named += f" It is {user} who must wear it."
    return named


def in_errors(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with its USER argument named in the remedy of any error."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except HeartauthError as error:
            error.remedy = naming(arguments.get("user"), error.remedy)
            raise

    return run
