"""How long the lock waits for a wearer when a timed pause has run out.

A pause lets every device go, so at its end nothing is known of the wearer. Each sign that they are
here buys time for the next. None of them is trust: only a match, a wear key or a password
cancels the lock.
"""

from heartauthd.trust.device.wear import GRACE_S
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.reasons import Away

# To connect; to show a pulse and be near; and to match, or for the password to be typed.
TO_LINK_S, TO_BE_HERE_S, TO_BE_TRUSTED_S = GRACE_S, 45.0, 300.0


def patience_s(wearable: Wearable) -> float:
    """From the end of the pause, by what this device shows now."""
    wear = wearable.wear
    if wear.missed or wearable.presence.away is Away.WALKED:
        return 0.0
    if wear.ongoing and _is_here(wearable):
        return TO_BE_TRUSTED_S
    return TO_BE_HERE_S if wearable.linked or wear.ongoing else TO_LINK_S


def is_back(wearable: Wearable) -> bool:
    """From here on, the wear itself locks when it ends or leaves."""
    return wearable.wear.armed and _is_here(wearable)


def _is_here(wearable: Wearable) -> bool:
    """Where the signal's strength has never been readable, being in range has to do."""
    presence = wearable.presence
    return not presence.away or (presence.away is Away.PAUSE and presence.level is None)
