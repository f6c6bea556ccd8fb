"""Moved to access.py."""

from heartauthd.bluetooth.access import check_selinux as check

__all__ = ["check"]
