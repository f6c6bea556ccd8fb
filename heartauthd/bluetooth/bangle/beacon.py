"""What a machine advertises to make a Bangle.js 2 drop its phone. bangle-js2-phone.js reads it.

It is the time, and a tag that only a watch with the link's secret can check. So it names neither
the machine nor the watch, and a recording of it soon stops working.
"""

import hmac

_TAG_BYTES = 8


def beacon(secret: bytes, time_s: float) -> bytes:
    key = hmac.digest(secret, b"beacon", "sha256")
    stamp = int(time_s).to_bytes(4)
    return stamp + hmac.digest(key, stamp, "sha256")[:_TAG_BYTES]
