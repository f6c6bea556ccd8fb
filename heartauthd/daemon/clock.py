"""The daemon's clock."""

import time
from pathlib import Path


def now() -> float:
    """Seconds since boot. It runs on through suspend, and setting the date does not move it."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def boot_id() -> str:
    """It tells whether a reading of `now` is from this boot."""
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
