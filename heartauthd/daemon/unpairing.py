"""Moved to bluetooth/bonds.py."""

from heartauthd.bluetooth.bonds import release, unpair

__all__ = ["release", "unpair"]
