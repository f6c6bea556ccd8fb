"""How a passkey and its site are shown: in a list, in the log and on the watch."""

from msgspec import Struct

MAX_PASSKEYS = 10_000
_CUT = "..."


class PasskeySummary(Struct, frozen=True):
    """All that may be said of a passkey. `id` is its credential ID, in hexadecimal."""

    id: str
    site: str
    account: str
    # In Unix seconds.
    created_time: float | None = None
    used_time: float | None = None
    # Whether the site can find it without being told the account first.
    discoverable: bool = False
    # Whether an export holds it.
    backed_up: bool = False
    damaged: bool = False


def shown_site(site: str, width: int) -> str:
    """At most `width` printable ASCII characters, so that no letter can pose as another.

    Whoever registers a domain chooses all that stands to its left. So a long name loses whole
    labels from the left, and a registered domain that is too long by itself keeps both its ends.
    """
    text = ascii(site)[1:-1]
    if len(text) <= width:
        return text
    domain = _registered_domain(text)
    labels = text.split(".")
    for first in range(1, len(labels)):
        kept = ".".join(labels[first:])
        if len(domain) <= len(kept) <= width - len(_CUT):
            return _CUT + kept
    if len(domain) <= width:
        return domain
    half = (width - len(_CUT)) // 2
    return domain[:half] + _CUT + domain[-half:]


def _registered_domain(site: str) -> str:
    """By the Public Suffix List. A name that is no domain, such as `ssh:work`, is all one part."""
    from fido2.rpid import verify_rp_id  # It reads the list, which only a long name needs.

    labels = site.split(".")
    if all(label.replace("-", "").isalnum() for label in labels):
        for count in range(2, len(labels)):
            domain = ".".join(labels[-count:])
            if verify_rp_id(domain, f"https://{site}"):
                return domain
    return site
