"""A short name for each of the machine's reasons, for programs that must not parse a sentence.

They are part of the JSON, so a released one stays. tests/compatibility/reason-codes.txt lists them.
"""

from heartauthd.trust.reasons import Away, Ending, Overdue, Purpose, Reason

BACK, LOW_BATTERY, NO_PULSE_YET = "back", "low-battery", "no-pulse-yet"
TIME_UP, UNPAIRED = "time-up", "unpaired"
_PREFIXES: dict[type, str] = {Ending: "ended-", Away: "away-", Purpose: "matched-"}


def code_of(reason: Reason) -> str:
    if isinstance(reason, Overdue):
        return "password-too-old"
    return _PREFIXES.get(type(reason), "") + reason.name.lower().replace("_", "-")
