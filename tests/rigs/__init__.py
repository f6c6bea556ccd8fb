"""Emulated peers: BlueZ and its wearables, logind, and a PAM application."""
