"""Moved to diagnosis.py."""

from heartauthd.bluetooth.diagnosis import known_obstacle
from heartauthd.bluetooth.diagnosis import try_device as of_target

__all__ = ["known_obstacle", "of_target"]
