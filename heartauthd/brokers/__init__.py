"""Tiny services that read what the daemon's sandbox cannot, and the daemon's way to ask them."""
