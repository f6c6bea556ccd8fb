"""Moved to errors.py."""

from heartauthd.bluetooth.errors import NotInRange, bluetooth_errors

__all__ = ["NotInRange", "bluetooth_errors"]
