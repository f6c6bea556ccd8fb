"""The daemon's clock."""

import time


def now() -> float:
    """Seconds since boot. It runs on through suspend, and setting the date does not move it."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
