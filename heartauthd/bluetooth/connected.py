"""Moved to errors.py."""

from heartauthd.bluetooth.errors import NoService

__all__ = ["NoService"]
